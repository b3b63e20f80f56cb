"""The Gibbs sampler for the truncated latent class model."""
