"""The Gibbs sampler for the constrained normal mixture (CDPMMN)."""
