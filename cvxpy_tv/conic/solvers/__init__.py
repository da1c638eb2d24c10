"""Solvers that need no starting point: the built-in interior-point method, and Clarabel."""
