"""The sequential sampler when an analysis is the model of its outcome."""
