"""The Gibbs sampler for the multilevel model (4MC)."""
