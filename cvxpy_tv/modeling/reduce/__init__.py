"""The reductions from a cone program to a standard form, each beside its inverse."""
