"""Running the chains of a plan: in tasks, on any executor, until they converge."""
