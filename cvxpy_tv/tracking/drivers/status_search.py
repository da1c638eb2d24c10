"""The search for where the status changes, between two times of different status."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.outcome import OPTIMAL, SOLVER_ERROR, kind
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import PathSolver

# Changes of status are located to this fraction of the span. Nearer to one, no solver can tell.
RESOLUTION = 4e-7
# A resolution that is relative to the time is at least this share of that.
FINEST = 1e-3
# After this many times from the margin of feasibility, the search goes on by bisection.
PREDICTIONS = 16


@dataclass(frozen=True)
class KnownStatus:
    """A time whose status is known, from a segment or from the `sample` of a cold solve.

    `near_change` says that a segment ends there or that a solver had trouble, both of which
    mostly happen right beside a change of status.
    """

    t: float
    status: str
    near_change: bool = False
    sample: Sample | None = None


def resolution_at(span: Span, t: float, share: float) -> float:
    """Return the resolution near t. With a `share`, it is that of t itself where this is finer."""
    usual = RESOLUTION * span.length_at(t)
    return float(np.clip(share * abs(t), FINEST * usual, usual)) if share else usual


def brackets(
    path_solver: PathSolver, left: KnownStatus, right: KnownStatus, span: Span, share: float = 0.0
) -> Iterator[tuple[KnownStatus, KnownStatus, float]]:
    """Yield the two sides of each change of status that is found, within the resolution.

    The third result is the distance between the nearest times whose status is proved.
    """
    reach, predictions = RESOLUTION, PREDICTIONS
    proved_left, proved_right = left.t, right.t
    while left.status != right.status:
        resolution = resolution_at(span, left.t, share)
        if abs(right.t - left.t) <= 1.01 * resolution:
            break
        t = predicted(path_solver, left, right, span, resolution) if predictions else None
        if t is None:
            near, far = (left, right) if left.near_change else (right, left)
            part = min(reach / span.share(left.t, right.t), 0.5) if near.near_change else 0.5
            t, reach = span.between(near.t, far.t, part), 10 * reach
        else:
            predictions -= 1
        if t in (left.t, right.t) or (sample := path_solver.probe(t)) is None:
            break
        status = kind(sample.status)
        if status == SOLVER_ERROR:  # only a solution proves itself
            status = right.status if left.status == OPTIMAL else left.status
        if sample.status == left.status:
            proved_left = t
        elif sample.status == right.status:
            proved_right = t
        if status == left.status:
            left = KnownStatus(t, status, left.near_change, sample)
        elif status == right.status:
            right = KnownStatus(t, status, right.near_change, sample)
        else:
            middle = KnownStatus(t, status, False, sample)
            yield from brackets(path_solver, left, middle, span, share)
            left, proved_left = middle, t
    if left.status != right.status:
        yield left, right, max(abs(proved_right - proved_left), resolution)


def predicted(
    path_solver: PathSolver, left: KnownStatus, right: KnownStatus, span: Span, resolution: float
) -> float | None:
    """Return a time beside the edge that the margin of feasibility predicts, if it does.

    It is on the side without a solution, which is cheaper, until that side is near enough.
    """
    within, beyond = (left, right) if left.status == OPTIMAL else (right, left)
    if not (path_solver.cold and within.status == OPTIMAL):
        return None
    if (edge := path_solver.cold.edge_between(beyond.t, within.t)) is None:
        return None
    outwards = np.copysign(resolution, beyond.t - within.t)
    if abs(edge - beyond.t) <= 0.5 * resolution:
        return float(beyond.t - outwards)
    # Newton's error is about the square of its step.
    short = min(span.share(edge, beyond.t), 0.25) * (beyond.t - edge)
    return float(edge + short + 0.3 * outwards)
