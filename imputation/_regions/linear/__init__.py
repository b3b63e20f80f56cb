"""Linear rules on numeric columns, for the normal mixture."""
