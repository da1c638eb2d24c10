"""What happens along a path, in terms of the user's variables and constraints."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.prepared import PreparedProblem
from cvxpy_tv.conic.arrays import largest
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.trajectory import Trajectory

# As fractions of the span: a face that lasts less than the first is a step within one event, and
# across a gap wider than the second a change has no time that could be named.
FLEETING, ADJACENT = 1e-7, 1e-3
# A variable jumps if it changes by this much of its size, beyond what its speed explains.
JUMP = 1e-4


@dataclass(frozen=True, eq=False)
class Event:
    """An event is a change along a path: at time `t`, `subject` goes from `before` to `after`.

    Events are made by `Path.events`, and speak in the direction of the run.

    Attributes
    ----------
    t : float
        The time.
    kind : str
        "rank" for a matrix variable or inequality, with its rank before and after.
        "active_set" for an inequality or a bounded variable, with booleans for where it binds.
        "jump" for a variable, with its value on either side.
        "status" for no subject, with the status on either side.
    subject : cvxpy.Variable, cvxpy.Constraint or None
        The user's own object.
    before, after
        As `kind` says.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable(nonneg=True, name="x")
    >>> (event,) = tv.track(cp.Problem(cp.Minimize((x - t) ** 2)), t, (0.5, -1)).events
    >>> event.kind, event.subject is x, abs(event.t) < 1e-6, event.after
    ('active_set', True, True, True)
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
        verbs, name = [], f"bound on {name}" if isinstance(self.subject, cp.Variable) else name
        for verb, mask in (("binds", np.greater), ("releases", np.less)):
            where = np.argwhere(np.atleast_1d(mask(self.after, self.before))).tolist()
            if where:
                verbs.append(
                    f"{verb} at {brief(str(where)[1:-1], 30)}" if np.ndim(self.after) else verb
                )
        return f"{when}: {name} {' and '.join(verbs)}"

    def __repr__(self) -> str:
        return f"<Event {self}>"


def find_events(prepared: PreparedProblem, trajectory: Trajectory, length: float) -> list[Event]:
    events = [Event(c.t, "status", None, c.before, c.after) for c in trajectory.changes]
    model, last, jumped = prepared.model, None, False
    if isinstance(model, Model) and prepared.parametric:
        for segment in trajectory.segments:
            jumped |= segment.jumped
            if abs(segment.end - segment.start) > FLEETING * length:
                if last and abs(segment.start - last.end) <= ADJACENT * length:
                    events += changes(model, last, segment)
                    if jumped or last.ends_at_kink:
                        events += jumps(
                            model, prepared.parametric, last, segment, FLEETING * length
                        )
                last, jumped = segment, False
    return sorted(events, key=lambda event: trajectory.direction * event.t)


def changes(model: Model, last: Segment, following: Segment) -> Iterator[Event]:
    ranks = last.partition.ranks, following.partition.ranks
    if not np.array_equal(*ranks):
        yield from (Event(float(last.end), *change) for change in model.faces.changes(*ranks))


def jumps(
    model: Model, parametric: ParametricProblem, last: Segment, following: Segment, margin: float
) -> Iterator[Event]:
    """Compare the variables a `margin` before and after, since the data may jump too."""
    margin = np.copysign(margin, last.end - last.start)
    before, after = last.end - margin, following.start + margin
    edges = [
        (last, 2 * before - after),
        (last, before),
        (following, after),
        (following, 2 * after - before),
    ]
    samples = [
        Sample(s, OPTIMAL, 0, 0, segment.partition, segment.points(parametric, np.array([s]))[0])
        for segment, wanted in edges
        for s in [sorted((segment.start, wanted, segment.end))[1]]
    ]
    variables = model.problem.variables()
    for variable, values in zip(variables, model.variables(samples, variables), strict=True):
        drift, change, later = (largest(step) for step in np.diff(values, axis=0))
        size = max(largest(values), 1e-2 * model.form.scaling.primal)
        if change > JUMP * size + 10 * max(drift, later):
            yield Event(float(last.end), "jump", variable, values[1], values[2])
