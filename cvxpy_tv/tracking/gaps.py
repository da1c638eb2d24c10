"""Following faces, on demand, over the stretches that a run has solved time by time."""

from collections.abc import Callable, Iterator
from itertools import takewhile

from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample

from .judge import Judge
from .methods.base import Segment, reversed_run
from .methods.series import SeriesStepper
from .parametric import ParametricProblem
from .span import Span
from .stepping.follower import Follower
from .trajectory import Trajectory


def with_gaps_followed(
    parametric: ParametricProblem,
    trajectory: Trajectory,
    span: Span,
    budget: Budget,
    is_wanted: Callable[[Sample], bool],
) -> Trajectory:
    """Return a copy of the trajectory with segments added, from wanted samples, within a budget."""
    known, segments = trajectory.segments, list(trajectory.segments)
    ends = [span.start, *(t for one in known for t in (one.start, one.end)), span.end]
    for gap in zip(ends[::2], ends[1::2], strict=True):
        starts = [one for one in trajectory.samples_between(*gap) if is_wanted(one)]
        segments += followed(parametric, starts, gap, span, budget)
    segments.sort(key=lambda one: (span.sign * one.start, span.sign * one.end))
    return Trajectory(trajectory.direction, trajectory.work, trajectory.samples, segments)


def followed(
    parametric: ParametricProblem,
    starts: list[Sample],
    gap: tuple[float, float],
    span: Span,
    budget: Budget,
) -> Iterator[Segment]:
    """Yield segments over one gap, both ways from each optimal start that none has reached yet."""
    reached, end = gap

    def run(follower: Follower, goal: float) -> Iterator[Segment]:
        return takewhile(lambda _: budget.left > 0, follower.follow(goal, span, lambda: budget))

    for sample in starts:
        if sample.status != OPTIMAL or span.sign * (sample.t - reached) < 0 or budget.left <= 0:
            continue
        if reached != end and (found := Judge(parametric).resumed(sample, budget)):
            state = found[1].with_jump(False)
            behind, ahead = (Follower(SeriesStepper(parametric), parametric, state) for _ in gap)
            yield from reversed_run(list(run(behind, reached)), jumped=state.is_unique)
            yield from run(ahead, end)
            reached = ahead.t
