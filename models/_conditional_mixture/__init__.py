"""The NumPyro model and priors of the conditional mixture (CMM-Mix)."""
