"""What a run has found, and the answer at any time of its span."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.conic.outcome import OPTIMAL, SOLVER_ERROR
from cvxpy_tv.conic.sample import USABLE, Sample
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.methods.base import Attempt, Segment, Stepper

from .cold import ColdSolver
from .parametric import ParametricProblem

Solve: TypeAlias = Callable[[float, bool], tuple[Sample, State | None]]


@dataclass(frozen=True)
class StatusChange:
    """A change of status at time t, give or take `uncertainty`, in the direction of the run."""

    t: float
    before: str
    after: str
    uncertainty: float


@dataclass
class Trajectory:
    """All that a run has found, as plain numbers in the order of the run.

    `direction` is the sign of the run's time.
    The `unreported` samples are solves at times that nobody asked for, if those are kept.
    The `attempts` are the steps that were tried, in the order of trying.
    """

    direction: float
    work: WorkCounts
    samples: list[Sample] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)
    changes: list[StatusChange] = field(default_factory=list)
    unreported: list[Sample] = field(default_factory=list)
    attempts: list[Attempt] = field(default_factory=list)

    def sample_at(self, t: float) -> Sample | None:
        for samples in (self.samples, self.unreported):
            index = bisect_left(samples, self.direction * t, key=lambda s: self.direction * s.t)
            if index < len(samples) and samples[index].t == t:
                return samples[index]
        return None

    def until(self, t: float) -> "Trajectory":
        """Return the part of the trajectory up to a time."""
        sign = self.direction
        begun = [segment for segment in self.segments if sign * segment.start < sign * t]
        return Trajectory(
            sign,
            self.work,
            [sample for sample in self.samples if sign * sample.t <= sign * t],
            [one.cut_at(t) if sign * one.end > sign * t else one for one in begun],
            [change for change in self.changes if sign * change.t <= sign * t],
            attempts=self.attempts,
        )

    def samples_between(self, first: float, last: float) -> list[Sample]:
        """Return the samples from the first time to the last, both included."""
        sign = self.direction
        start = bisect_left(self.samples, sign * first, key=lambda s: sign * s.t)
        return self.samples[
            start : bisect_right(self.samples, sign * last, key=lambda s: sign * s.t)
        ]

    def length_in_units(self, sample: Sample) -> float:
        """Return the distance between the nearest times, on both sides, that needed other units."""
        assert sample.form is not None
        marks = [(one.t, one.form) for one in self.samples]
        marks += [((one.start + one.end) / 2, one.form) for one in self.segments]
        others = np.array([t for t, form in marks if form and form.whole is not sample.form.whole])
        later, earlier = others[others > sample.t], others[others < sample.t]
        return later.min(initial=np.inf) - earlier.max(initial=-np.inf)

    def segment_at(self, t: float) -> Segment | None:
        sign = self.direction
        index = bisect_left(self.segments, sign * t, key=lambda segment: sign * segment.end)
        if index < len(self.segments) and sign * self.segments[index].start <= sign * t:
            return self.segments[index]
        return None


def corrected(parametric: ParametricProblem, segment: Segment, t: float) -> Sample | None:
    """Correct a segment's point at t by Newton's method, and certify the result."""
    state = parametric.correct(t, segment.partition, segment.guess(parametric, t))
    if state is None:
        return None
    return parametric.certified(np.array([t]), state.partition, state.point[None])[0]


def with_multipliers_of(better: Sample, sample: Sample, parametric: ParametricProblem) -> Sample:
    """Return the sample's X with the better one's multipliers; the better one, if that fails."""
    assert sample.partition is not None and sample.point is not None and better.point is not None
    m = sample.partition.m
    point = np.concatenate((better.point[:m], sample.point[m:]))
    (mixed,) = parametric.certified(np.array([sample.t]), sample.partition, point[None])
    return mixed if mixed.status == OPTIMAL else better


@dataclass(frozen=True)
class PathSolver:
    """The answer at any time: from a segment if there is one, else by a cold solve.

    `solve(t, resume)` is the cold solve; with `resume` it also tries for a state to follow from.
    It is a `ColdSolver`, unless the problem has no standard form. `stepper` is None if no faces are
    followed. A run may also use the `warm_gears`. If it `chooses`, it takes the cheapest of all.
    """

    solve: Solve
    work: WorkCounts
    stepper: Stepper | None = None
    warm_gears: tuple[str, ...] = ()
    chooses: bool = False

    @property
    def cold(self) -> ColdSolver | None:
        return self.solve if isinstance(self.solve, ColdSolver) else None

    @property
    def parametric(self) -> ParametricProblem:
        """The problem in its present form. Only one with a `cold` solver has that."""
        assert self.cold is not None
        return self.cold.parametric

    def probe(self, t: float) -> Sample | None:
        """Return the sample at a time that only a search asks for, unless that is too dear."""
        return self.cold.probe(t) if self.cold else self.solve(t, False)[0]

    def samples(self, segment: Segment, times: Array) -> Iterator[Sample]:
        """Certify points of a segment. One that fails is corrected, or else solved afresh."""
        assert self.stepper is not None
        parametric = self.parametric.in_form(segment.form)
        points = segment.points(parametric, times)
        for sample in parametric.certified(times, segment.partition, points):
            is_fine = sample.status == OPTIMAL or (sample.solved and not self.stepper.promises_tol)
            yield sample if is_fine else self._repaired(parametric, segment, sample)

    def _repaired(self, parametric: ParametricProblem, segment: Segment, sample: Sample) -> Sample:
        if better := corrected(parametric, segment, sample.t):
            if better.status == OPTIMAL:
                keeps_x = self.stepper and self.stepper.keeps_iterates
                return with_multipliers_of(better, sample, parametric) if keeps_x else better
            sample = min(sample, better, key=lambda s: s.residual)
        fresh = self.solve(sample.t, False)[0]
        if fresh.solved:
            return min(sample, fresh, key=lambda s: s.residual)
        return sample if fresh.status == SOLVER_ERROR and sample.residual <= USABLE else fresh
