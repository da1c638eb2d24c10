"""The compile: from CVXPY's expression trees to the rows of a cone program."""
