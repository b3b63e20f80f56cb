"""Pooled tests of a full model against a reduced one."""
