"""The steps for an analysis's parameters, and for covariates that another kernel models."""
