"""What a solver returns: its answer, and a status in CVXPY's words."""

import sys
from dataclasses import dataclass

from .arrays import Array

OPTIMAL = "optimal"
OPTIMAL_INACCURATE = "optimal_inaccurate"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
SOLVER_ERROR = "solver_error"
USER_LIMIT = "user_limit"
INACCURATE = "_inaccurate"


@dataclass(frozen=True)
class SolverAnswer:
    """A solver's claim about the standard form: a status, and perhaps x and y.

    With the status "optimal" they are a solution. Otherwise one is a Farkas ray, and the other
    zero: y for "infeasible", and x for "unbounded".
    If it `is_provisional`, the solver can go on to a better one.
    """

    status: str
    x: Array | None = None
    y: Array | None = None
    is_provisional: bool = False


# Statuses are returned as these very objects, since programs compare them with `is`.
_INACCURATE = {
    status: sys.intern(status + INACCURATE) for status in (OPTIMAL, INFEASIBLE, UNBOUNDED)
}
_KINDS = {rough: status for status, rough in _INACCURATE.items()} | {USER_LIMIT: OPTIMAL}
_DUALS = {INFEASIBLE: UNBOUNDED, UNBOUNDED: INFEASIBLE}


def kind(status: str) -> str:
    """Return the status without its word on accuracy."""
    return _KINDS.get(status, status)


def inaccurate(status: str) -> str:
    """Return the status as one that is known only to reduced accuracy."""
    return _INACCURATE.get(status, status)


def dualized(status: str) -> str:
    """Return what a status of one problem of the pair says about the other."""
    dual = _DUALS.get(kind(status), kind(status))
    return dual if status == kind(status) else inaccurate(dual)
