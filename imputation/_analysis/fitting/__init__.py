"""Fitting a formula to one completed table."""
