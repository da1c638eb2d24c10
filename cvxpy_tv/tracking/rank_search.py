"""The search for all changes of rank, such that they agree with the ranks of the samples.

The ranks are observed at every sample, and once on each run of segments with one partition. Two
neighbouring observations that differ have a change between them. Mostly a crossing marks it. If
none does, it is found by bisection.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.sample import Sample

from .methods.base import Segment
from .parametric import ParametricProblem
from .rank_estimates import ranks_between
from .span import Span
from .trajectory import PathSolver, Trajectory

# A face that lasts less than this fraction of the span is only a step within one event.
FLEETING = 1e-7
# Segments that are farther apart than this fraction of the span have an unknown stretch between.
ADJACENT = 1e-3
# A gap is bisected by at most this many solves, since ranks near a threshold can flicker.
MOST_BISECTIONS = 60


@dataclass(frozen=True)
class Observation:
    """The ranks at the time of a sample; None if it has no solution."""

    sample: Sample
    ranks: Array | None

    @property
    def t(self) -> float:
        return self.sample.t


@dataclass(frozen=True)
class RankChange:
    """A change of the ranks of X at time t, give or take `uncertainty`."""

    t: float
    before: Array
    after: Array
    uncertainty: float = 0.0


class RankSearch:
    """The search for the changes of rank on a trajectory, in the order of its run.

    `ranks_of` gives the ranks of solved samples. `differ` tells whether two ranks differ in a way
    that matters to the user.
    """

    def __init__(
        self,
        path_solver: PathSolver,
        parametric: ParametricProblem,
        trajectory: Trajectory,
        span: Span,
        ranks_of: Callable[[list[Sample]], list[Array]],
        differ: Callable[[Array, Array], bool],
    ) -> None:
        self.path_solver, self.parametric, self.trajectory = path_solver, parametric, trajectory
        self.span, self.sign = span, trajectory.direction
        self.ranks_of, self.differ = ranks_of, differ
        self._solves_left = 0

    def changes(self, thorough: bool) -> Iterator[RankChange]:
        """Yield the changes. Unless `thorough`, one that no crossing marks is not located."""
        runs = self._runs(self.trajectory.segments)
        known = self._observed(self.trajectory.samples)
        inner = self._observed([self._middle(max(run, key=lambda s: s.length)) for run in runs])
        crossings = [
            run[-1].end
            for run, following in pairwise(runs)
            if self.span.share(run[-1].end, following[0].start) <= ADJACENT
        ]
        for left, right in pairwise(sorted(known + inner, key=lambda seen: self.sign * seen.t)):
            if (
                left.ranks is None
                or right.ranks is None
                or not self.differ(left.ranks, right.ranks)
            ):
                continue
            if (t := self._crossing_within(crossings, left.t, right.t)) is not None:
                yield RankChange(t, left.ranks, right.ranks)
            else:
                self._solves_left = MOST_BISECTIONS if thorough else 0
                yield from self._bisected(left, right)

    def _observed(self, samples: list[Sample]) -> list[Observation]:
        ranks = iter(self.ranks_of([sample for sample in samples if sample.solved]))
        return [Observation(sample, next(ranks) if sample.solved else None) for sample in samples]

    def _runs(self, segments: list[Segment]) -> list[list[Segment]]:
        """Group the segments that are not fleeting into runs with the same ranks."""
        lasting = [one for one in segments if self.span.share(one.start, one.end) > FLEETING]
        return [list(run) for _, run in groupby(lasting, lambda s: s.partition.ranks.tobytes())]

    def _middle(self, segment: Segment) -> Sample:
        return segment.sample(self.parametric, (segment.start + segment.end) / 2)

    def _crossing_within(self, crossings: list[float], first: float, last: float) -> float | None:
        """Return the time of a crossing between two times. One just outside is moved onto them."""
        sign, slack = self.sign, FLEETING * self.span.length_at(first)
        index = bisect_left(crossings, sign * first - slack, key=lambda t: sign * t)
        near = [t for t in crossings[index : index + 2] if sign * t <= sign * last + slack]
        if not near:
            return None
        t = min(near, key=lambda t: abs(t - (first + last) / 2))
        return float(sorted((first, t, last))[1])

    def _bisected(self, left: Observation, right: Observation) -> Iterator[RankChange]:
        if left.ranks is None or right.ranks is None or not self.differ(left.ranks, right.ranks):
            return
        t, half = self.span.between(left.t, right.t), abs(right.t - left.t) / 2
        segment = self.trajectory.segment_at(t)
        if half <= FLEETING * self.span.length_at(t) or not (segment or self._solves_left):
            yield RankChange(t, left.ranks, right.ranks, half)
            return
        if segment:
            sample = segment.sample(self.parametric, t)
        else:
            self._solves_left -= 1
            sample, _ = self.path_solver.solve(t, False)
            if sample.ranks is not None:
                sample = replace(sample, ranks=ranks_between(sample, left.sample, right.sample))
        (middle,) = self._observed([sample])
        if middle.ranks is None:
            yield RankChange(t, left.ranks, right.ranks, half)
            return
        yield from self._bisected(left, middle)
        yield from self._bisected(middle, right)
