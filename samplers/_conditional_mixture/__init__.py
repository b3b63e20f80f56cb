"""The Gibbs sampler for the conditional mixture (CMM-Mix)."""
