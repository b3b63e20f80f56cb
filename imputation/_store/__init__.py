"""The files that imputax writes for its own use: saved runs and checkpoints."""
