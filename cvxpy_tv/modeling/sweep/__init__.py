"""A model from a function that builds a problem for each time."""
