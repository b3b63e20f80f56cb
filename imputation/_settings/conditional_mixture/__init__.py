"""The conditional mixture as users set it up, and its sampler for a table."""
