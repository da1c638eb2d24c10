"""What a cold solve returns, in CVXPY's words."""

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
    """A solver's claim about the standard form: a status and, with a solution, x and y."""

    status: str
    x: Array | None = None
    y: Array | None = None


def kind(status: str) -> str:
    """The status without a word on accuracy."""
    return status.removesuffix(INACCURATE)


def dualized(status: str) -> str:
    """What a status of one problem of the pair says about the other."""
    swapped = {INFEASIBLE: UNBOUNDED, UNBOUNDED: INFEASIBLE}
    return status.replace(kind(status), swapped.get(kind(status), kind(status)))
