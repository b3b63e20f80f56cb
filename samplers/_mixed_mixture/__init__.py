"""The Gibbs sampler for the mixture for mixed columns (HCMM-LD)."""
