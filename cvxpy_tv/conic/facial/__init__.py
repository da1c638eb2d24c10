"""Facial reduction, for problems in which no feasible X, or no feasible Z, lies inside the cone."""
