"""The default on rows in groups and time; docs/repeated_measures.md has the method."""
