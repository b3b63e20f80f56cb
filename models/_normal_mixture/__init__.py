"""The NumPyro model and priors of the constrained normal mixture (CDPMMN)."""
