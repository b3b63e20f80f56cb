"""What every sampler needs: the kernel interface, the chain runner, random numbers and arrays."""
