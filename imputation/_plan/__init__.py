"""Everything that is decided before sampling: from a table and a request to a plan."""
