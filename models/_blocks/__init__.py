"""Distributions, priors and array layouts that several models share."""
