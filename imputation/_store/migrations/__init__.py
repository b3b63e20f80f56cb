"""Turning the files of earlier releases into today's form. No other code knows of their formats."""
