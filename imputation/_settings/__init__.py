"""Each model's settings, and the adapter that turns an encoded table into its sampler."""
