"""One-sided derivatives of the solution and of the data.

They come from the path's own series where it has one, and else from the linearized optimality
conditions. Those hold for both sides at a regular solution. Beside any other, they are taken a
short way to each side. Differences of further solves are the last resort.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import tee
from typing import TypeVar

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.reduction import Solution
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.data.curve import Curve
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.methods.series import ORDER, SeriesSegment

from .sensitivity.base import Sensitivity, x_with_slope
from .sensitivity.choice import sensitivities
from .sensitivity.face import FaceSensitivity
from .span import Span
from .trajectory import PathSolver, Trajectory

Found = TypeVar("Found")

# Within this fraction of the span, a time counts as the event itself.
NEAR = 1e-7
# Within this one, it is the end of the span.
AT_END = 1e-12
# The data are expanded over this fraction of the span.
REACH = 1e-2
# Beside a solution that is not regular, the data differ by once and twice this share of their size.
SHIFT = 3e-6
# For differences, solves lie 1, 2 and 4 times this share of the reach away.
DIFFERENCE_STEP = 0.05
# With the sample itself, they give two slopes of second order.
DIFFERENCE_WEIGHTS = np.array([[-1.5, 2.0, -0.5, 0.0], [-0.75, 0.0, 1.0, -0.25]])


@dataclass(frozen=True)
class OneSidedLimit:
    """θ, x and the point of a form, as time comes to t from the side of `toward`.

    Each has two rows: its value, and its derivative. One from a factorization `is_exact`.
    """

    t: float
    toward: float
    form: ScaledForm
    theta: Array
    x: Array
    partition: Partition
    points: Array
    is_exact: bool = False


def with_slope(curve: Curve, t: float, toward: float) -> Array | None:
    """Return θ and its one-sided derivative at t, or None if the data are too rough."""
    if (series := curve.expand(t, toward, ORDER)) is None:
        return None
    return series.coefficients[:2] / np.array([[1.0], [series.width]])


class Neighbourhood:
    """The path on each side of a solved sample, within a span.

    The data change by about their size over a time of this `length`.
    """

    def __init__(
        self,
        path_solver: PathSolver,
        trajectory: Trajectory,
        sample: Sample,
        span: Span,
        length: float,
    ) -> None:
        self.path_solver, self.trajectory, self.sample = path_solver, trajectory, sample
        t, self.length = sample.t, min(length, trajectory.length_in_units(sample))
        ends = [end for end in span if abs(end - t) > AT_END * self.length]
        reach = REACH * self.length / (span.length_at(t) or 1.0)
        self.towards = [span.between(t, end, min(1.0, reach / span.share(t, end))) for end in ends]
        self._sensitivities: dict[float, Iterator[Sensitivity]] = {}

    @cached_property
    def limits(self) -> list[OneSidedLimit | None]:
        """The limits from each side; None where no path could be followed.

        If they lie beside the sample, there are two for each side, as `linearized` gives them.
        """
        found = [self._of_series(toward) for toward in self.towards]
        if all(found) or (found := self.linearized(self._of_sensitivity, self.towards)):
            return found
        return self._of_differences()

    def resort_to_differences(self) -> bool:
        """Replace limits that are not strictly complementary even beside the sample; tell if so."""
        times = {side.t for side in self.limits if side and not side.is_exact} - {self.sample.t}
        if all(next(self._at(time)).is_strict for time in times):
            return False
        self.limits = self._of_differences()
        return True

    @property
    def here(self) -> Sensitivity | None:
        """The first linearization at the sample itself."""
        return next(self._at(self.sample.t), None)

    @property
    def is_regular(self) -> bool:
        """Whether that holds for every side."""
        return self.here is not None and self.here.is_regular

    def linearized(
        self, compute: Callable[[Sensitivity, float], Found | None], towards: list[float]
    ) -> list[Found | None]:
        """Compute something for each side: at the sample, or else once and twice a shift away.

        The list is empty if that fails.
        """
        t = self.sample.t
        for steps in ((0,), (1, 2)) if self.is_regular else ((1, 2),):
            found: list[Found | None] = []
            for toward, k in ((toward, k) for toward in towards for k in steps):
                time = t + k * self._shift(toward) if k else t
                results = (compute(one, toward) for one in self._at(time) if k or one.is_regular)
                found.append(next((result for result in results if result is not None), None))
                if found[-1] is None:
                    break
            else:
                return found
        return []

    def _shift(self, toward: float) -> float:
        t, parametric = self.sample.t, self.path_solver.parametric
        form = parametric.form.whole
        here, there = parametric.data(np.array([t, toward]))
        sizes = np.maximum(np.maximum(np.abs(here), np.abs(there)), form.typical)
        change = largest((there - here) / np.where(sizes > 0, sizes, 1.0))
        return (toward - t) * SHIFT / max(change, 4 * SHIFT)

    def _at(self, t: float) -> Iterator[Sensitivity]:
        """Return the linearizations at a time, each of which is computed once, on demand."""
        if t not in self._sensitivities:
            assert self.path_solver.cold is not None
            (self._sensitivities[t],) = tee(sensitivities(self.path_solver.cold, t, self.sample), 1)
        return copy(self._sensitivities[t])

    def _theta(self, form: ScaledForm, t: float, toward: float) -> Array | None:
        return with_slope(self.path_solver.parametric.in_form(form).curve, t, toward)

    def _of_series(self, toward: float) -> OneSidedLimit | None:
        t = self.sample.t
        segment = beside(self.trajectory, t, toward, self.length)
        if not isinstance(segment, SeriesSegment) or is_brief(segment, self.length):
            return None
        if (theta := self._theta(segment.form, t, toward)) is None:
            return None
        points = np.array(segment.velocity(t))
        x = x_with_slope(segment.partition, *points)
        return OneSidedLimit(t, toward, segment.form, theta, x, segment.partition, points)

    def _of_sensitivity(self, found: Sensitivity, toward: float) -> OneSidedLimit | None:
        t, form = found.sample.t, found.problem.form
        theta = self._theta(form, t, toward)
        if theta is None or (velocity := found.velocity(theta[1])) is None:
            return None
        points = np.array([found.point, velocity])
        x = x_with_slope(found.partition, *points)
        is_exact = isinstance(found, FaceSensitivity)
        return OneSidedLimit(t, toward, form, theta, x, found.partition, points, is_exact)

    def _of_differences(self) -> list[OneSidedLimit | None]:
        sample, found = self.sample, []
        assert sample.form is not None
        for toward in self.towards:
            if (
                sample.form.layout.sparse
                or (theta := self._theta(sample.form, sample.t, toward)) is None
            ):
                return [None]
            found += difference_limits(self.path_solver, sample, toward, theta)
        return found or [None]


def is_brief(segment: SeriesSegment, length: float) -> bool:
    """Whether the series is so short that it is all rounding, or lies beside a singularity."""
    return abs(segment.reach) < NEAR * length


def beside(trajectory: Trajectory, t: float, toward: float, length: float) -> Segment | None:
    """Return the segment of t; or the next on that side, if t is as good as its end."""
    own, other = (trajectory.segment_at(s) for s in (t, t + np.copysign(NEAR * length, toward - t)))
    if own is None or other is None or own is other:
        return own
    shorter = min(segment.length for segment in (own, other))
    return other if min(abs(other.start - t), abs(other.end - t)) <= 10 * NEAR * shorter else own


def difference_limits(
    path_solver: PathSolver, sample: Sample, toward: float, theta: Array
) -> list[OneSidedLimit | None]:
    """Take two limits from differences of further solves; on a smooth path they agree."""
    assert sample.form is not None
    step, form = DIFFERENCE_STEP * (toward - sample.t), sample.form.whole
    rows = []
    for one in (sample, *(path_solver.solve(sample.t + k * step, False)[0] for k in (1, 2, 4))):
        if one.status != OPTIMAL or one.partition is None or one.point is None or not one.form:
            return [None]
        own = one.form.extended(path_solver.parametric.data(np.array([one.t])))
        x, y = one.partition.x(one.point[None]), one.point[None, : one.partition.m]
        found = form.scaled(one.form.original(Solution(own, x, y)))
        partition, point = form.cones.whole(found.y[0], found.x[0])
        rows.append(point)
    points = np.array(rows)
    x = partition.x(points)
    return [
        OneSidedLimit(
            sample.t,
            toward,
            form,
            theta[:, : len(form.typical)],
            np.array([x[0], weights @ x / step]),
            partition,
            np.array([points[0], weights @ points / step]),
        )
        for weights in DIFFERENCE_WEIGHTS
    ]
