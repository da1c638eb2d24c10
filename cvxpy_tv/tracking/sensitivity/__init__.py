"""Derivatives of one solution in its data."""
