"""What is monitored along the chains, and the verdict on whether they have converged."""
