"""`tv.compare`: our methods timed beside loops over CVXPY's solvers."""
