"""Rules compiled into the region of allowed rows, in the form that a sampler needs."""
