"""Locating where the status changes, by cold solves between two times of different status."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.outcome import OPTIMAL, SOLVER_ERROR, kind
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.trajectory import Solve


@dataclass(frozen=True)
class KnownStatus:
    """A time whose status is known; `strained` if a segment ends there or a solver had trouble."""

    t: float
    status: str
    strained: bool = False
    sample: Sample | None = None


def brackets(
    solve: Solve, left: KnownStatus, right: KnownStatus, resolution: float
) -> Iterator[tuple[KnownStatus, KnownStatus]]:
    """The marks on both sides of each change that is found, at most `resolution` apart.

    Trouble is mostly at the change itself, so the search starts next to it and widens.
    """
    reach = resolution
    while left.status != right.status and (gap := abs(right.t - left.t)) > 1.01 * resolution:
        step = min(reach, gap / 2) if left.strained or right.strained else gap / 2
        step, reach = np.copysign(step, right.t - left.t), 10 * reach
        if (t := left.t + step if left.strained else right.t - step) in (left.t, right.t):
            break
        sample = solve(t, False)[0]
        if (status := kind(sample.status)) == SOLVER_ERROR:  # only a solution proves itself
            status = right.status if left.status == OPTIMAL else left.status
        if status == left.status:
            left = KnownStatus(t, status, left.strained, sample)
        elif status == right.status:
            right = KnownStatus(t, status, right.strained, sample)
        else:
            yield from brackets(
                solve, left, middle := KnownStatus(t, status, False, sample), resolution
            )
            left = middle
    if left.status != right.status:
        yield left, right
