"""The NumPyro model and priors of the sequential regression model."""
