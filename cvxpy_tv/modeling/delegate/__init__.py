"""Solves that are handed to CVXPY and its solvers, and the residual of their answers."""
