"""The driver that finds the edge of feasibility between the ends of a span."""

import numpy as np

from cvxpy_tv.conic.outcome import INFEASIBLE, OPTIMAL, UNBOUNDED, kind
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import PathSolver

from .online import time_by_time
from .status_search import KnownStatus, brackets, resolution_at

# The edge is bracketed to this share of its time.
BRACKET = 4e-7
# The statuses, from the side of the answer to the other.
ORDER = (OPTIMAL, UNBOUNDED, INFEASIBLE)
# A point that is not proved is replaced by one that is this many times farther from the edge.
BACKING_OFF = 4.0


def at_the_edge(path_solver: PathSolver, span: Span, ends: list[Sample]) -> tuple[Sample, bool]:
    """Return a proved sample on the feasible side, and whether the edge is known to be that near.

    The `ends` have different statuses. Of several edges, this takes the one at the feasible end.
    """
    inner, outer = sorted(
        (KnownStatus(end.t, kind(end.status), False, end) for end in ends),
        key=lambda known: ORDER.index(known.status),
    )
    changes = brackets(path_solver, inner, outer, span, BRACKET)
    within, beyond, width = next(found for found in changes if found[1].status == outer.status)
    assert within.sample is not None and inner.sample is not None
    # A point that passes the certificate may lie beyond the edge by its tolerance.
    resolution = distance = resolution_at(span, within.t, BRACKET)
    policy = time_by_time(path_solver)
    policy.remember([within.sample])
    while distance < abs(inner.t - within.t):
        sample = policy.answer(float(within.t + np.copysign(distance, inner.t - beyond.t)))[0]
        if sample.status == within.status:
            return sample, width + distance <= 2.5 * resolution
        distance *= BACKING_OFF
    return inner.sample, abs(inner.t - within.t) + width <= 2.5 * resolution
