"""The search for a path's events, in terms of the user's variables, constraints and atoms."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.prepared import PreparedProblem
from cvxpy_tv.conic.arrays import Array, Matrix, largest
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.model import Model, clipped
from cvxpy_tv.modeling.names import short_name
from cvxpy_tv.modeling.recover.solutions import SolutionReader
from cvxpy_tv.tracking.gaps import with_gaps_followed
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.rank_search import ADJACENT, FLEETING, RankSearch
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

from .events import Event

# A variable jumps if it changes by this much of its size, beyond what its speed explains.
JUMP = 1e-4
# Each pass of following may take this share of the effort that is left.
FOLLOWING_SHARE = 0.7
# An event holds the dense value of a sparse variable with up to this many entries.
RECORDED_ENTRIES = 1000**2


def find_events(
    prepared: PreparedProblem,
    trajectory: Trajectory,
    span: Span,
    samples: list[Sample],
    allowance: float,
    progress: Callable[[float], None],
) -> list[Event]:
    """List the events of a trajectory, such that they agree with the ranks of the samples.

    A change between two samples is located within the `allowance` of effort, and else put midway.
    `progress` is told the share of that which is spent.
    """
    events = [
        Event(change.t, "status", None, change.before, change.after, _error=change.uncertainty)
        for change in trajectory.changes
    ]
    model, parametric = prepared.model, prepared.parametric
    if isinstance(model, Model) and parametric:
        began = parametric.work.effort
        budget = Budget(
            parametric.work,
            began + allowance,
            lambda now: progress((now - began) / (allowance + 1)),
        )
        if allowance:
            trajectory = followed_where_due(model, parametric, trajectory, span, samples, budget)
        sharper = [sharpened(model, parametric, trajectory, sample) for sample in samples]
        trajectory = replace(trajectory, samples=sharper)
        search = RankSearch(
            prepared.path_solver,
            parametric,
            trajectory,
            span,
            model.clear_ranks,
            model.rank_map.differ,
        )
        events += jumps(model, parametric, trajectory.segments, span)
        for change in search.changes(budget):
            for seen in model.rank_map.changes(change.before, change.after):
                name = short_name(seen.subject, model.problem)
                events.append(Event(change.t, **vars(seen), _name=name, _error=change.uncertainty))
    return events


def followed_where_due(
    model: Model,
    parametric: ParametricProblem,
    trajectory: Trajectory,
    span: Span,
    samples: list[Sample],
    budget: Budget,
) -> Trajectory:
    """Follow the gaps, first from the samples beside a change. Leave some budget for bisection."""
    solved, beside = [sample for sample in samples if sample.solved], set()
    for (one, first), (other, second) in pairwise(
        zip(solved, model.clear_ranks(solved), strict=True)
    ):
        if model.rank_map.differ(first, second):
            beside |= {one.t, other.t}
    for is_wanted in (lambda sample: sample.t in beside, lambda sample: sample.t not in beside):
        own = budget.at_most(FOLLOWING_SHARE * budget.left)
        trajectory = with_gaps_followed(parametric, trajectory, span, own, is_wanted)
    return trajectory


def sharpened(
    model: Model, parametric: ParametricProblem, trajectory: Trajectory, sample: Sample
) -> Sample:
    """Take a segment's point in place of estimated ranks, unless the reported rank differs."""
    if sample.ranks is None or (segment := trajectory.segment_at(sample.t)) is None:
        return sample
    exact = segment.sample(parametric, sample.t)
    return sample if ranks_differ(model, sample, exact) else exact


def ranks_differ(model: SolutionReader, first: Sample, second: Sample) -> bool:
    one, other = model.ranks([first, second])
    return bool(one != other)


def jumps(
    model: Model, parametric: ParametricProblem, segments: list[Segment], span: Span
) -> Iterator[Event]:
    """Yield the jumps of the variables, wherever the corrector or the data may have made one."""
    last, jumped = None, False
    for segment in segments:
        jumped |= segment.jumped
        length = span.length_at(segment.start)
        if segment.length <= FLEETING * length:
            continue
        is_adjacent = last is not None and abs(segment.start - last.end) <= ADJACENT * length
        if last and is_adjacent and (jumped or last.ends_at_kink):
            yield from jumps_between(model, parametric, last, segment, FLEETING * length)
        last, jumped = segment, False


def jumps_between(
    model: Model, parametric: ParametricProblem, last: Segment, following: Segment, margin: float
) -> Iterator[Event]:
    """Compare the variables a `margin` before and after the joint, since the data may jump too."""

    def sample(segment: Segment, wanted: float) -> Sample:
        t = sorted((segment.start, wanted, segment.end))[1]
        point = segment.points(parametric, np.array([t]))[0]
        return Sample(t, OPTIMAL, np.nan, np.nan, segment.partition, point, form=segment.form)

    margin = np.copysign(margin, last.end - last.start)
    before, after = last.end - margin, following.start + margin
    # The outer two of these show how far the variables move anyway in so short a time.
    samples = [sample(last, t) for t in (2 * before - after, before)]
    samples += [sample(following, t) for t in (after, 2 * after - before)]
    columns = np.vstack([model.columns_of(batch) for batch in model.batches(samples)])
    for variable in model.problem.variables():
        values = model.columns.filled(variable, columns)
        drift, change, later = (largest(step) for step in np.diff(values, axis=0))
        size = max(largest(values), 1e-2 * last.form.whole.scaling.primal)
        if change > JUMP * size + 10 * max(drift, later):
            name = short_name(variable, model.problem)
            sides = (recorded(model, variable, samples[k], columns[k]) for k in (1, 2))
            yield Event(float(last.end), "jump", variable, *sides, _name=name)


def recorded(model: Model, variable: cp.Variable, sample: Sample, columns: Array) -> Matrix:
    """Return a variable's value for an event; of a huge one, only the entries that are compiled."""
    if not model.columns.is_sparse(variable):
        return clipped(variable, model.columns.value(variable, columns[None]))[0]
    if variable.size <= RECORDED_ENTRIES:
        return model.variables([sample], [variable])[0][0]
    return model.columns.sparse_value(variable, columns)
