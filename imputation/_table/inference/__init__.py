"""What is inferred of a column from its values: its kind, its cap and its role."""
