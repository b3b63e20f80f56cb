"""The NumPyro model and priors of the truncated latent class model."""
