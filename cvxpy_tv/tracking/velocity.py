"""One-sided derivatives of the solution and of the data."""

from dataclasses import dataclass

import numpy as np

from ..conic.arrays import Array, largest
from .corrector import Corrector
from .course import Course
from .curve import Curve
from .follower import Follower
from .sample import Sample
from .series import ORDER, SeriesSegment, SeriesStepper
from .trajectory import Trajectory

# Within this fraction of the span, a time counts as the event itself.
NEAR = 1e-7
# A series made for a derivative looks this fraction of the span ahead.
REACH = 1e-2


@dataclass(frozen=True)
class Limit:
    """θ, x and λ as time comes from one side: each has its value, then its derivative."""

    toward: float
    theta: Array
    x: Array
    y: Array


def with_slope(curve: Curve, t: float, toward: float) -> Array | None:
    if (series := curve.expand(t, toward, ORDER)) is None:
        return None
    return series.coefficients[:2] / np.array([[1.0], [series.width]])


def limits(
    course: Course, trajectory: Trajectory, sample: Sample, span: tuple[float, float]
) -> list[Limit | None]:
    """From each side that lies in the span; None where the path could not be followed."""
    t, length = sample.t, abs(span[1] - span[0])
    found: list[Limit | None] = []
    for end in span:
        if abs(end - t) > NEAR * length:
            toward = t + np.sign(end - t) * min(abs(end - t), REACH * length)
            near = t + np.sign(end - t) * NEAR * length
            segment = trajectory.segment_at(near)
            if not isinstance(segment, SeriesSegment):
                segment = fresh_segment(course, sample, toward, length)
            theta = with_slope(course.curve, t, toward)
            found.append(
                limit(segment, t, toward, theta) if segment and theta is not None else None
            )
    return found


def fresh_segment(
    course: Course, sample: Sample, toward: float, span: float
) -> SeriesSegment | None:
    """The first series on that side which is longer than the uncertainty of an event."""
    assert sample.partition is not None and sample.point is not None
    x, y = sample.partition.x(sample.point), sample.point[: course.form.m]
    if state := Corrector(course.at(sample.t), course.work).polish(sample.t, x, y):
        for segment in Follower(SeriesStepper(course), state).follow(toward, span):
            if abs(segment.end - sample.t) > NEAR * span and isinstance(segment, SeriesSegment):
                return segment
    return None


def limit(segment: SeriesSegment, t: float, toward: float, theta: Array) -> Limit:
    point, velocity = segment.velocity(t)
    # x is a cubic polynomial in the point, which this stencil differentiates exactly.
    step = 0.1 * (1 + largest(point)) / (largest(velocity) or 1.0)
    x = segment.partition.x(point + step * np.arange(-2, 3)[:, None] * velocity)
    slope = (8 * (x[3] - x[1]) - (x[4] - x[0])) / (12 * step)
    return Limit(
        toward,
        theta,
        np.array([x[2], slope]),
        np.array([point, velocity])[:, : segment.partition.m],
    )
