"""The Gibbs sampler for the sequential regression model."""
