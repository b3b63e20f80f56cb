"""The maps between amounts and the latent scales on which they are modelled."""
