"""The public functions and results: CVXPY objects in, CVXPY objects out."""
