"""The observed cells that the model is not given as they stand, and the gaps that are solved."""
