"""From a CVXPY problem to the standard form and back: the only user of CVXPY's internals."""
