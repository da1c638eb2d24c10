"""What happens along a path, in terms of the user's variables and constraints."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..conic.arrays import largest
from ..conic.outcome import OPTIMAL
from ..modeling.model import Model
from ..modeling.terms import brief
from ..tracking.course import Course
from ..tracking.sample import Sample
from ..tracking.segment import Segment
from ..tracking.trajectory import Trajectory
from .setup import Setup

# As fractions of the span: a face that lasts less than the first is a step within one event, and
# across a gap wider than the second a change has no time that could be named.
FLEETING, ADJACENT = 1e-7, 1e-3
# A variable jumps if it changes by this much of its size, beyond what its speed explains.
JUMP = 1e-3


@dataclass(frozen=True, eq=False)
class Event:
    """At time `t`, `subject` goes from `before` to `after`, in the direction of the run.

    kind          subject                        before and after
    "rank"        matrix variable or inequality  its rank
    "active_set"  inequality, bounded variable   where it binds, as booleans
    "jump"        variable                       its value
    "status"      None                           the status
    """

    t: float
    kind: str
    subject: cp.Variable | cp.Constraint | None
    before: Any
    after: Any

    def __str__(self) -> str:
        when, name = f"t = {self.t:.7g}", brief(self.subject, 40)
        if self.kind == "status":
            return f"{when}: {self.before} → {self.after}"
        if self.kind == "jump":
            return f"{when}: {name} jumps"
        if self.kind == "rank":
            return f"{when}: rank of {name} {brief(self.before, 30)} → {brief(self.after, 30)}"
        changes, name = [], f"bound on {name}" if isinstance(self.subject, cp.Variable) else name
        for verb, mask in (("binds", np.greater), ("releases", np.less)):
            where = np.argwhere(np.atleast_1d(mask(self.after, self.before))).tolist()
            if where:
                changes.append(
                    f"{verb} at {brief(str(where)[1:-1], 30)}" if np.ndim(self.after) else verb
                )
        return f"{when}: {name} {' and '.join(changes)}"

    def __repr__(self) -> str:
        return f"<Event {self}>"


def find_events(setup: Setup, trajectory: Trajectory, length: float) -> list[Event]:
    events = [Event(c.t, "status", None, c.before, c.after) for c in trajectory.changes]
    model, last, leapt = setup.model, None, False
    if isinstance(model, Model) and setup.course:
        for segment in trajectory.segments:
            leapt |= segment.leapt
            if abs(segment.end - segment.start) > FLEETING * length:
                if last and abs(segment.start - last.end) <= ADJACENT * length:
                    events += between(model, setup.course, last, segment, leapt)
                last, leapt = segment, False
    return sorted(events, key=lambda event: trajectory.direction * event.t)


def between(
    model: Model, course: Course, last: Segment, following: Segment, leapt: bool
) -> Iterator[Event]:
    t, ranks = float(last.end), (last.partition.ranks, following.partition.ranks)
    if not np.array_equal(*ranks):
        yield from (Event(t, *change) for change in model.changes(*ranks))
    if leapt:
        gap = following.start - last.end
        edges = [(last, last.end - gap), (last, last.end), (following, following.start)]
        samples = [
            Sample(s, OPTIMAL, 0, 0, segment.partition, segment.points(course, np.array([s]))[0])
            for segment, s in edges
        ]
        variables = model.problem.variables()
        for variable, (earlier, before, after) in zip(
            variables, model.variables(samples, variables), strict=True
        ):
            size = max(largest(before), largest(after), 1e-3 * model.form.scaling.primal)
            if largest(after - before) > JUMP * size + 10 * largest(before - earlier):
                yield Event(t, "jump", variable, before, after)
