"""Sets of allowed rows, and distributions truncated to them."""
