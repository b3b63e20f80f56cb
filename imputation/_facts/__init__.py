"""What is known of the rows beyond their cells: derived columns, intervals and gaps that stay."""
