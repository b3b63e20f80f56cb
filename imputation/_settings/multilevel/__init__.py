"""The multilevel model as users set it up, and its sampler for a table."""
