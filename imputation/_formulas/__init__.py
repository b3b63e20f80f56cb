"""Formulas and expressions in the columns' names: parsing them, and evaluating them on a table."""
