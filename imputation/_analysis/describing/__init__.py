"""Pooled means, shares, totals, quantiles and survival, and a paper's first table."""
