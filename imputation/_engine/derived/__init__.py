"""Derived columns: reading them, planning around them, filling them in, and noticing them."""
