"""The conditional mixture as users set it up, and its kernel for a table."""
