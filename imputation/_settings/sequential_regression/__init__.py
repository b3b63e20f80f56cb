"""The sequential regression model as users set it up, and its kernel for a table."""
