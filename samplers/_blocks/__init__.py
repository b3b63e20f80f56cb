"""Gibbs steps that several models share."""
