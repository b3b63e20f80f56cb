"""The default beside mice on ordinary public tables; docs/everyday.md has the method."""
