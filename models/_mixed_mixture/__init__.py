"""The NumPyro model and priors of the mixture for mixed columns (HCMM-LD)."""
