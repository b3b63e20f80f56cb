"""From the draws of a run to completed tables, which are checked against all that is known."""
