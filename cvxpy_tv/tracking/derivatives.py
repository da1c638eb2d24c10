"""One-sided derivatives of the solution and of the data."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.reduction import Solution
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.data.curve import Curve
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.methods.series import ORDER, SeriesSegment, SeriesStepper
from cvxpy_tv.tracking.stepping.follower import Follower

from .parametric import ParametricProblem
from .span import Span
from .trajectory import PathSolver, Trajectory

# Within this fraction of the span, a time counts as the event itself.
NEAR = 1e-7
# Within this one, it is the end of the span.
AT_END = 1e-12
# A series made for a derivative looks this fraction of the span ahead.
REACH = 1e-2
# Where no face can be followed, solves lie 1, 2 and 4 times this share of that reach away.
DIFFERENCE_STEP = 0.05
# With the sample itself, they give two slopes of second order.
DIFFERENCE_WEIGHTS = np.array([[-1.5, 2.0, -0.5, 0.0], [-0.75, 0.0, 1.0, -0.25]])


@dataclass(frozen=True)
class OneSidedLimit:
    """θ, x and the point of a form, as time comes from the side of `toward`.

    Each has two rows: its value, and its derivative.
    """

    toward: float
    form: ScaledForm
    theta: Array
    x: Array
    partition: Partition
    points: Array


def with_slope(curve: Curve, t: float, toward: float) -> Array | None:
    """Return θ and its one-sided derivative at t, or None if the data are too rough."""
    if (series := curve.expand(t, toward, ORDER)) is None:
        return None
    return series.coefficients[:2] / np.array([[1.0], [series.width]])


def limits(
    path_solver: PathSolver, trajectory: Trajectory, sample: Sample, span: Span
) -> list[OneSidedLimit | None]:
    """Return the limits from each side within the span; None where no path could be followed."""
    parametric = path_solver.parametric
    t, length = sample.t, min(span.length_at(sample.t), trajectory.length_in_units(sample))
    found: list[OneSidedLimit | None] = []
    for end in span:
        if abs(end - t) > AT_END * length:
            toward = span.between(
                t, end, min(1.0, REACH * length / span.length_at(t) / span.share(t, end))
            )
            segment = beside(trajectory, t, toward, length)
            if not isinstance(segment, SeriesSegment) or is_brief(segment, length):
                segment = fresh_segment(parametric, sample, toward, length)
            form = segment.form if segment else sample.form
            assert form is not None
            theta = with_slope(parametric.in_form(form).curve, t, toward)
            if theta is None:
                found.append(None)
            elif segment:
                found.append(limit(segment, t, toward, theta))
            elif not form.layout.sparse:
                found += difference_limits(path_solver, sample, toward, theta)
            else:
                found.append(None)
    return found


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


def fresh_segment(
    parametric: ParametricProblem, sample: Sample, toward: float, length: float
) -> SeriesSegment | None:
    """Compute a series from the sample on. A crossing at the sample is passed first."""
    assert sample.partition is not None and sample.point is not None and sample.form
    if not sample.form.lasts:
        return None
    corrector = Corrector(parametric.in_form(sample.form).at(sample.t), parametric.spare_budget())
    if state := corrector.polish(sample.t, sample.partition, sample.point):
        follower = Follower(SeriesStepper(parametric), parametric, state)
        segments = follower.follow(toward, Span(0.0, length))
        for segment in islice(segments, 2):
            if not isinstance(segment, SeriesSegment) or is_brief(segment, length):
                break
            if abs(segment.end - sample.t) > NEAR * abs(toward - sample.t) / REACH:
                return segment
    return None


def limit(segment: SeriesSegment, t: float, toward: float, theta: Array) -> OneSidedLimit:
    point, velocity = segment.velocity(t)
    # x is a cubic polynomial in the point, which this stencil differentiates exactly.
    step = 0.1 * (1 + largest(point)) / (largest(velocity) or 1.0)
    x = segment.partition.x(point + step * np.arange(-2, 3)[:, None] * velocity)
    slope = (8 * (x[3] - x[1]) - (x[4] - x[0])) / (12 * step)
    return OneSidedLimit(
        toward,
        segment.form,
        theta,
        np.array([x[2], slope]),
        segment.partition,
        np.array([point, velocity]),
    )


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
            toward,
            form,
            theta[:, : len(form.typical)],
            np.array([x[0], weights @ x / step]),
            partition,
            np.array([points[0], weights @ points / step]),
        )
        for weights in DIFFERENCE_WEIGHTS
    ]
