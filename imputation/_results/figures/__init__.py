"""What `Plots` draws with. Matplotlib is imported late, since that is slow."""
