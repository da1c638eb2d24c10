"""The list of solvers for one time, cold or warm, and the choice among them."""
