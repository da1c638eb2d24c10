"""The search for all changes of rank, such that they agree with the ranks of the samples.

The ranks are observed at every sample, and once on each run of segments with one partition. Two
neighbouring observations that differ have a change between them. Mostly a crossing marks it. If
none does, it is found by bisection.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.sample import Sample

from .drivers.online import time_by_time
from .methods.base import Segment
from .parametric import ParametricProblem
from .rank_estimates import ranks_between
from .span import Span
from .trajectory import PathSolver, Trajectory

# A face that lasts less than this fraction of the span is only a step within one event.
FLEETING = 1e-7
# Segments that are farther apart than this fraction of the span have an unknown stretch between.
ADJACENT = 1e-3
# Where the optimum is degenerate, changes within this fraction of the span are one.
TOGETHER = 5e-3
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

    def joined(self, later: "RankChange", t: float | None) -> "RankChange":
        """Return one change for both: at t, or else at the time of that which moves more blocks."""
        if t is None:
            t = max(self, later, key=lambda one: int(np.sum(one.before != one.after))).t
        uncertainty = max(abs(t - one.t) + one.uncertainty for one in (self, later))
        return RankChange(t, self.before, later.after, uncertainty)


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
        self._solves_left, self._budget = 0, Budget(parametric.work)
        self._policy = time_by_time(path_solver)

    def changes(self, budget: Budget) -> list[RankChange]:
        """Return the changes. Those that no crossing marks share the budget for bisection."""
        merged: list[RankChange] = []
        for change in self._all_changes(budget):
            if merged and self._are_together(merged[-1], change):
                between = self.trajectory.samples_between(merged[-1].t, change.t)
                change = merged.pop().joined(change, between[0].t if between else None)
            merged.append(change)
        return merged

    def _are_together(self, first: RankChange, second: RankChange) -> bool:
        """Tell whether two changes are near, with one sample at most and no regular path between.

        Eigenvalues that vanish together, but at different orders, sink into the noise one by one.
        """
        if self.span.share(first.t, second.t) > TOGETHER:
            return False
        if len(self.trajectory.samples_between(first.t, second.t)) > 1:
            return False
        t = (first.t + second.t) / 2
        if (segment := self.trajectory.segment_at(t)) is None:
            return True
        return not segment.is_regular

    def _all_changes(self, budget: Budget) -> Iterator[RankChange]:
        runs = self._runs(self.trajectory.segments)
        known = self._observed(self.trajectory.samples)
        inner = self._observed([self._middle(max(run, key=lambda s: s.length)) for run in runs])
        crossings = [
            run[-1].end
            for run, following in pairwise(runs)
            if self.span.share(run[-1].end, following[0].start) <= ADJACENT
        ]
        seen = sorted(known + inner, key=lambda one: self.sign * one.t)
        changed = [pair for pair in pairwise(seen) if self._differ(*pair)]
        marked = [self._crossing_within(crossings, left.t, right.t) for left, right in changed]
        unmarked = marked.count(None)
        for (left, right), t in zip(changed, marked, strict=True):
            if t is not None:
                assert left.ranks is not None and right.ranks is not None
                yield RankChange(t, left.ranks, right.ranks)
            else:
                self._solves_left, self._budget = (
                    MOST_BISECTIONS,
                    budget.at_most(budget.left / unmarked),
                )
                unmarked -= 1
                yield from self._bisected(left, right)

    def _differ(self, left: Observation, right: Observation) -> bool:
        if left.ranks is None or right.ranks is None:
            return False
        return self.differ(left.ranks, right.ranks)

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
        may_solve = self._solves_left and self._budget.left > 0
        if half <= FLEETING * self.span.length_at(t) or not (segment or may_solve):
            yield RankChange(t, left.ranks, right.ranks, half)
            return
        if segment:
            sample = segment.sample(self.parametric, t)
        else:
            self._solves_left -= 1
            self._policy.remember([left.sample, right.sample])
            sample, _ = self._policy.answer(t)
            if sample.ranks is not None:
                sample = replace(sample, ranks=ranks_between(sample, left.sample, right.sample))
        (middle,) = self._observed([sample])
        if middle.ranks is None:
            yield RankChange(t, left.ranks, right.ranks, half)
            return
        yield from self._bisected(left, middle)
        yield from self._bisected(middle, right)
