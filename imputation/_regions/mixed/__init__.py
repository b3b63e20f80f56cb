"""Rules of every kind on mixed columns, for the mixed mixture."""
