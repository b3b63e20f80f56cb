"""Errors, and the helpers for files and pandas objects that every other package uses."""
