"""The steps for the parameters, given every row's latent variables."""
