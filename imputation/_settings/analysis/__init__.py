"""Imputing for an analysis: its formula and outcome as a factor of the imputation model."""
