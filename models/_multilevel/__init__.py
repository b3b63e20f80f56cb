"""The NumPyro model and priors of the multilevel model (4MC)."""
