"""The model of an analysis's outcome given its covariates, which any imputation model can share."""
