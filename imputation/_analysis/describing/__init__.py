"""Pooled means, shares, totals and quantiles."""
