"""An event, and how it prints."""

import math
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.modeling.expressions import brief

# A time prints with at most this many digits, which is what a crossing is good to.
TIME_DIGITS = 7
# An event spells out this many of the entries that change.
LISTED_ENTRIES = 4
# What a trigger does, by its signs before and after.
ZERO_VERBS = {
    (-1, 1): "rises through",
    (1, -1): "falls through",
    (-1, 0): "rises to",
    (1, 0): "falls to",
    (0, 1): "rises from",
    (0, -1): "falls from",
}


@dataclass(frozen=True, eq=False)
class Event:
    """A change along a path: at time `t`, `subject` goes from `before` to `after`.

    Events are made by `Path.events`, and speak in the direction of the run.

    Attributes
    ----------
    t : float
        The time.
    kind : str
        "rank" for a matrix variable or inequality, with its rank before and after.
        "active_set" for an inequality or a bounded variable, with booleans for where it binds.
        "breakpoint" for a nonsmooth atom, with the piece of it that is in force.
        "jump" for a variable, with its value on either side.
        "status" for no subject, with the status on either side.
        "trigger" for an entry of `events`, with its sign on either side: 1, -1, or 0 for none.
    subject : cvxpy.Expression, cvxpy.Constraint, callable, Trigger, str or None
        The user's own object; on a path that was loaded, its name.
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
    subject: Any
    before: Any
    after: Any
    _name: str = field(default="", kw_only=True)
    _error: float = field(default=0.0, kw_only=True)  # of t
    _text: str = field(default="", kw_only=True)  # the description of an event that was loaded

    def __str__(self) -> str:
        return f"t = {known_digits(self.t, self._error)}: {self._text or self._description()}"

    def __repr__(self) -> str:
        return f"<Event {self}>"

    def _description(self) -> str:
        name, before, after = self._name or brief(self.subject, 40), self.before, self.after
        if self.kind == "status":
            return f"{before} → {after}"
        if self.kind == "trigger":
            return f"{name} {ZERO_VERBS.get((before, after), 'touches')} zero"
        if self.kind == "jump":
            return f"{name} jumps"
        if self.kind == "rank":
            return f"rank of {name} {transitions(before, after)}"
        if self.kind == "breakpoint":
            return f"breakpoint of {name}, {transitions(before, after)}"
        if isinstance(self.subject, cp.Variable):
            name = f"bound on {name}"
        phrases = []
        for verb, mask in (
            ("binds", np.greater(after, before)),
            ("releases", np.less(after, before)),
        ):
            if mask.any():
                where = listed([str(index) for index in np.argwhere(mask).tolist()])
                phrases.append(f"{verb} at {where}" if mask.ndim else verb)
        return f"{name} {' and '.join(phrases)}"


def known_digits(t: float, error: float) -> str:
    """Write a time without the digits that its error makes meaningless."""
    if error:
        decimals = -math.ceil(math.log10(error))
        t = round(t, decimals) + 0.0  # which also drops the sign of a zero
    return f"{t:.{TIME_DIGITS}g}"


def transitions(before: Any, after: Any) -> str:
    """Describe a change of a number, or of the entries of an array."""
    if not np.ndim(before):
        return f"{before} → {after}"
    changed = np.argwhere(before != after).tolist()
    return listed([f"at {at}: {before[*at]} → {after[*at]}" for at in changed])


def listed(items: list[str]) -> str:
    if len(items) > LISTED_ENTRIES:
        return f"{', '.join(items[:LISTED_ENTRIES])} and {len(items) - LISTED_ENTRIES} more"
    return ", ".join(items)
