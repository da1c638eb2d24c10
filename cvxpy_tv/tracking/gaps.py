"""Following faces, on demand, over the stretches that a run has solved time by time."""

from collections.abc import Iterator

from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.outcome import OPTIMAL

from .judge import Judge
from .methods.base import Segment, reversed_run
from .methods.series import SeriesStepper
from .parametric import ParametricProblem
from .span import Span
from .stepping.follower import Follower
from .trajectory import Trajectory


def with_gaps_followed(
    parametric: ParametricProblem, trajectory: Trajectory, span: Span
) -> Trajectory:
    """Return a copy of the trajectory with segments added wherever they can be made."""
    segments: list[Segment] = []
    reached = span.start
    for segment in trajectory.segments:
        segments += [*followed(parametric, trajectory, (reached, segment.start), span), segment]
        reached = segment.end
    segments += followed(parametric, trajectory, (reached, span.end), span)
    return Trajectory(trajectory.direction, trajectory.work, trajectory.samples, segments)


def followed(
    parametric: ParametricProblem,
    trajectory: Trajectory,
    gap: tuple[float, float],
    span: Span,
) -> Iterator[Segment]:
    """Yield segments over one gap, both ways from each optimal sample that none has reached yet."""
    reached, end = gap
    if reached == end:
        return
    for sample in trajectory.samples_between(*gap):
        if sample.status != OPTIMAL or trajectory.direction * (sample.t - reached) < 0:
            continue
        if reached != end and (found := Judge(parametric).resumed(sample, Budget(parametric.work))):
            state = found[1].with_jump(False)
            behind = Follower(SeriesStepper(parametric), parametric, state).follow(reached, span)
            yield from reversed_run(list(behind), jumped=state.is_unique)
            ahead = Follower(SeriesStepper(parametric), parametric, state)
            yield from ahead.follow(end, span)
            reached = ahead.t
