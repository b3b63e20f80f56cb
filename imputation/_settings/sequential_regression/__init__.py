"""The sequential regression model as users set it up, and its sampler for a table."""
