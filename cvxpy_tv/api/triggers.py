"""`Trigger`, and the search for its zeros along a path that is being computed."""

from __future__ import annotations

import inspect
import numbers
from bisect import bisect_right, insort
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.results.derivative import NotDifferentiable
from cvxpy_tv.api.results.events import Event
from cvxpy_tv.api.results.point import Point
from cvxpy_tv.api.results.run import RunRecord
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.tracking.drivers.span import DEFAULT_TIMES
from cvxpy_tv.tracking.zeros import Zero, ZeroFinder

# A trigger's name is cut to this many characters.
LONGEST_NAME = 40
# The variables of a solver's point can be off by this many times the root of the tolerance.
DOUBTFUL = 10.0


@dataclass(frozen=True, eq=False)
class Trigger:
    """A quantity whose zeros along a path are events, as in SciPy's `solve_ivp`.

    Parameters
    ----------
    either : cp.Expression or callable
        A real scalar expression, or a function from a `Point` to a real number.
    direction : float
        If positive, only a zero at which the quantity rises counts; if negative, only one at which
        it falls. Both are meant in the order of the run.
    terminal : bool or int
        Whether the path ends at the first zero that counts, or after how many it does.

    Raises
    ------
    ValueError
        If an argument is not of these kinds.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(x), [x >= t**2])
    >>> stop = tv.Trigger(lambda point: point.value - 2, direction=1, terminal=True)
    >>> print(tv.track(problem, t, (-3, 3), events=[stop]).t[-1].round(6))
    1.414214
    """

    either: cp.Expression | Callable[[Point], float]
    direction: float = 0
    terminal: bool | int = False

    def __post_init__(self) -> None:
        either, terminal = self.either, self.terminal
        if isinstance(either, cp.Constraint):
            raise ValueError(
                f"An event is a zero of a quantity, not a constraint like {brief(either)}. Pass "
                "the difference of its two sides."
            )
        if isinstance(either, cp.Expression):
            if either.size != 1 or either.is_complex():
                raise ValueError(
                    f"The event {brief(either)} is not a real scalar. Pass one for each entry, or "
                    "reduce it with an atom such as cp.max or cp.real."
                )
        elif not callable(either):
            raise ValueError(
                "An event must be a real scalar expression, a function of a Point or a tv.Trigger, "
                f"not {brief(repr(either))}."
            )
        elif not takes_one_argument(either):
            raise ValueError(
                "An event function takes one argument, the Point. Read the time as point.t, and a "
                "variable as point[x]."
            )
        if not isinstance(self.direction, numbers.Real) or np.isnan(float(self.direction)):
            raise ValueError(f"`direction` must be 1, -1 or 0, not {self.direction!r}.")
        if not isinstance(terminal, int | np.integer | np.bool_) or terminal < 0:
            raise ValueError(f"`terminal` must be True, False or a count, not {terminal!r}.")


def takes_one_argument(function: Callable) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:  # a built-in function may not tell
        pass
    return True


@dataclass(frozen=True, eq=False)
class Watch:
    """A trigger, with the `subject` that the user passed for it."""

    subject: Any
    trigger: Trigger
    name: str

    def counts(self, zero: Zero) -> bool:
        direction = self.trigger.direction
        return not direction or direction * (zero.after - zero.before) > 0

    def values(self, record: RunRecord, samples: list[Sample]) -> list[float | None]:
        """Return the quantity at each sample: NaN where there is no solution, None at a kink.

        A solver's point is polished first if the error of its variables could decide the sign.
        """
        values = self._values(record, samples)
        for k, (value, sample) in enumerate(zip(values, samples, strict=True)):
            is_doubtful = value is not None and abs(value) <= DOUBTFUL * np.sqrt(record.tol)
            if is_doubtful and (better := record.polished(sample)) is not sample:
                (values[k],) = self._values(record, [better])
        return values

    def _values(self, record: RunRecord, samples: list[Sample]) -> list[float | None]:
        either = self.trigger.either
        if isinstance(either, cp.Expression):
            return record.values(samples, either).ravel().tolist()
        points = (Point(record, sample) if sample.solved else None for sample in samples)
        return [self._number(either, point) if point else np.nan for point in points]

    def _number(self, function: Callable[[Point], float], point: Point) -> float | None:
        try:
            returned, t = function(point), point.t
        except NotDifferentiable:
            return None
        value = np.asarray(returned)
        if value.size != 1 or value.dtype.kind not in "iuf":
            raise ValueError(
                f"The event function {self.name} returned {brief(repr(returned))} at t = {t:g}. It "
                "must return one real number that changes sign at the event, such as a difference."
            )
        return float(value.item())


def checked_watches(events: Any) -> tuple[Watch, ...]:
    """Return a watch for each of the events, or for a single one."""
    if events is None:
        return ()
    is_many = isinstance(events, Iterable) and not isinstance(events, cp.Expression | str)
    watches = []
    for index, subject in enumerate(events if is_many else [events]):
        trigger = subject
        if not isinstance(trigger, Trigger):  # a function may be marked as for `solve_ivp`
            marks = getattr(subject, "direction", 0), getattr(subject, "terminal", False)
            trigger = Trigger(subject, *marks)
        if isinstance(trigger.either, cp.Expression):
            name = brief(trigger.either, LONGEST_NAME)
        else:
            name = getattr(trigger.either, "__name__", "")
            name = name if name.isidentifier() else f"events[{index}]"
        watches.append(Watch(subject, trigger, name))
    return tuple(watches)


class TriggerSearch:
    """The search for the zeros of triggers, which keeps up with a growing trajectory."""

    def __init__(self, record: RunRecord, watches: tuple[Watch, ...]) -> None:
        self.record, self.sign = record, record.span.sign
        self._finders = {
            watch: ZeroFinder(partial(self._value, watch), record.span, record.tol)
            for watch in watches
        }
        self._zeros: dict[Watch, list[Zero]] = {watch: [] for watch in watches}
        self._reached: float | None = None

    @property
    def stop(self) -> float | None:
        """The time at which a terminal trigger ends the path, if one has been found."""
        times = [
            zeros[int(watch.trigger.terminal) - 1].t
            for watch, zeros in self._zeros.items()
            if 0 < watch.trigger.terminal <= len(zeros)
        ]
        return min(times, key=lambda t: self.sign * t, default=None)

    def catch_up(self) -> None:
        """Search what the trajectory has gained since the last call."""
        if not self._finders or not (times := list(self._new_times())):
            return
        samples, self._reached = self.record.samples_at(times), times[-1]
        for watch, finder in self._finders.items():
            for t, value in zip(times, watch.values(self.record, samples), strict=True):
                if value is not None:
                    self._zeros[watch] += filter(watch.counts, finder.see(t, value))

    def _value(self, watch: Watch, t: float) -> float:
        """Return the quantity for the search, which ends if it has closed in on a kink."""
        return watch.values(self.record, self.record.samples_at([t]))[0] or 0.0

    def _new_times(self) -> Iterator[float]:
        """Yield the new times of samples and of ends of segments, and a grid on the segments."""
        trajectory, span, sign = self.record.trajectory, self.record.span, self.sign
        reached = -np.inf if self._reached is None else sign * self._reached
        times: set[float] = set()
        for samples in (trajectory.samples, trajectory.unreported):
            first = bisect_right(samples, reached, key=lambda sample: sign * sample.t)
            times.update(sample.t for sample in samples[first:])
        first = bisect_right(trajectory.segments, reached, key=lambda segment: sign * segment.end)
        times.update(t for one in trajectory.segments[first:] for t in (one.start, one.end))
        ordered = sorted((t for t in times if sign * t > reached), reverse=sign < 0)
        for t, goal in pairwise([self._reached, *ordered]):
            assert goal is not None
            if t is not None and trajectory.segment_at(span.between(t, goal)):
                while (t := span.within_share(t, goal, 1 / (DEFAULT_TIMES - 1))) != goal:
                    yield t
            yield goal

    def finished(self, reports_events: bool) -> RunRecord:
        """Return the record with the events, cut at a terminal one.

        If it `reports_events`, their times become times of the path.
        """
        record, sign = self.record, self.sign
        for watch, finder in self._finders.items():
            self._zeros[watch] += filter(watch.counts, finder.finish())
        end = record.span.end if self.stop is None else self.stop
        events = [
            Event(zero.t, "trigger", watch.subject, zero.before, zero.after, _name=watch.name)
            for watch, zeros in self._zeros.items()
            for zero in zeros
            if sign * zero.t <= sign * end
        ]
        trajectory = record.trajectory if self.stop is None else record.trajectory.until(end)
        if reports_events:
            others = {event.t for event in events} - {sample.t for sample in trajectory.samples}
            for sample in record.samples_at(list(others)):
                insort(trajectory.samples, sample, key=lambda one: sign * one.t)
        span = replace(record.span, end=end)
        return replace(record, trajectory=trajectory, span=span, triggered=tuple(events))
