"""From a DataFrame to the arrays that a model sees, and from its draws back to cells."""
