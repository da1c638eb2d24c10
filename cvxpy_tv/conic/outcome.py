"""What a solver returns: its answer, and a status in CVXPY's words."""

from dataclasses import dataclass

from .arrays import Array

OPTIMAL = "optimal"
OPTIMAL_INACCURATE = "optimal_inaccurate"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
SOLVER_ERROR = "solver_error"
INACCURATE = "_inaccurate"


@dataclass(frozen=True)
class SolverAnswer:
    """An answer is a solver's claim about the standard form: a status, and perhaps x and y."""

    status: str
    x: Array | None = None
    y: Array | None = None


def kind(status: str) -> str:
    """Return the status without its word on accuracy."""
    return status.removesuffix(INACCURATE)


def dualized(status: str) -> str:
    """Return what a status of one problem of the pair says about the other."""
    swapped = {INFEASIBLE: UNBOUNDED, UNBOUNDED: INFEASIBLE}
    return status.replace(kind(status), swapped.get(kind(status), kind(status)))
