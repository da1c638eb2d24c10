"""Paths in files: the format, and its writing and reading."""
