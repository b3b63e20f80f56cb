"""The steps for the rows' gaps and latent variables, given the parameters."""
