"""`Tracker`: the path on demand, for data that arrive as time goes on."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.results.point import Point
from cvxpy_tv.api.results.run import RunRecord
from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.conic.outcome import USER_LIMIT
from cvxpy_tv.modeling.delegate.handover import picklable
from cvxpy_tv.modeling.functions import check_coverage
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.validation import (
    check_dependence,
    check_parameter,
    check_problem,
    check_values,
    checked_time,
)
from cvxpy_tv.tracking.data.curve import Curve
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.drivers.deadline import DeadlineDriver
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.methods.series import Series
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import checked_options, deadline_from_now
from .prepared import PreparedProblem, compiled
from .recent import as_guess

# A start beyond this is a date or an offset, and the data are expanded about it.
FAR_START = 10.0
# A derivative may look back this many advances, so that a short one still leaves it room.
LOOKBACK_ADVANCES = 100
# Polynomial data can be looked at anywhere, so there it gets at least this much room each way.
LEAST_LOOKAROUND = 1e-3


class Tracker:
    """An online solver that follows `problem` to each time it is told, in constant memory.

    It has no end time, and suits data that arrive as time goes on. Other Parameters may get new
    values between two calls of `advance`. The first change of each compiles the problem once more,
    and later ones are followed like those of `t`.

    Parameters
    ----------
    problem : cp.Problem
        A continuous problem that follows the DCP rules.
    t : cp.Parameter
        The real scalar Parameter that plays the part of time.
    t0 : float
        The time at which the problem is first solved.
    method, tol, solver
        As in `track`.

    Raises
    ------
    ValueError, cp.error.DCPError, cp.error.ParameterError, cp.error.SolverError
        As in `track`.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> tracker = tv.Tracker(cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t]), t, 1.0)
    >>> [round(tracker.advance(s).value, 6) for s in (1.5, 4.0, 2.0)]
    [3.0, 8.0, 4.0]
    """

    _prepared: PreparedProblem

    def __init__(
        self,
        problem: cp.Problem,
        t: cp.Parameter,
        t0: float,
        *,
        method: Method | None = None,
        tol: float = 1e-8,
        solver: str | None = None,
    ) -> None:
        self._options = checked_options(method, tol, solver)
        check_parameter(t)
        check_problem(problem, t)
        self._problem = problem
        self._t = t
        self._warned = False
        start = self._checked_time(t0, "`t0`")
        self._last_time = start
        self._last_turn = start  # where the direction of travel last changed
        self._lookback = 0.0
        check_dependence(problem, t, start)
        self._compile(start)
        self.advance(start)

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_problem": picklable(self._problem)}

    def advance(self, s: float, *, deadline: float | None = None) -> Point:
        """Move to the time `s`, earlier or later, without evaluating the data beyond it.

        Parameters
        ----------
        s : float
            The new time.
        deadline : float, optional
            The seconds after which to stop, at the end of an iteration. The point is then the best
            so far, with the status "user_limit", and the next call goes on from that work.

        Returns
        -------
        Point
            The certified solution at `s`. The tracker warns at the first point that is not optimal.

        Raises
        ------
        ValueError
            If `s` is not a finite number that `t` may take, if the data are not finite there, or
            if `deadline` is no number of seconds.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, x = cp.Parameter(), cp.Variable()
        >>> tracker = tv.Tracker(cp.Problem(cp.Minimize(x), [x >= t**2]), t, 0.0)
        >>> print(tracker.advance(3.0)[x].round(6))
        9.0
        """
        end, s = deadline_from_now(deadline), self._checked_time(s, "`s`")
        data = self._new_data(s)
        with self._prepared.threads():
            sample = self._online.advance_until(end, s, data)
        unexpected = [] if sample.status == USER_LIMIT else [sample]
        if not self._warned and (note := self._prepared.notice(unexpected)):
            self._warned = True
            warnings.warn(note, stacklevel=2)
        self._note_move(s)
        record = RunRecord(
            self._problem, self._prepared.detached(), self._last_step(), self._surroundings()
        )
        return Point(record, sample)

    def _checked_time(self, s: float, name: str) -> float:
        s = checked_time(self._t, s, name)
        check_coverage(self._problem, self._t, (s,))
        return s

    def _new_data(self, s: float) -> Curve | None:
        """Take in the Parameters that have changed, and return their curve if they are all live."""
        model = self._prepared.model
        if not (changed := model.terms.changed()):
            return None
        check_values(self._problem, self._t)
        if not (isinstance(model, Model) and all(map(model.terms.is_live, changed))):
            last = self._online.sample
            self._compile(s, {*model.terms.live, *changed})
            if parametric := self._prepared.parametric:
                self._online.guess = as_guess(last, parametric.form)
            return None
        model = model.at_present_values()
        model.terms(np.array([s]))  # data that are refused leave the tracker as it was
        self._prepared = replace(self._prepared, model=model)
        return InterpolatedCurve(model.terms)

    def _compile(self, s: float, live: Collection[cp.Parameter] = ()) -> None:
        """Compile the problem to start at `s`."""
        origin = s if abs(s) > FAR_START else 0.0
        with blas_threads(0):
            found = compiled(self._problem, self._t, self._options, origin, live)
            if live and not isinstance(found, Model):  # an atom needs their values as constants
                found = compiled(self._problem, self._t, self._options, origin)
        if isinstance(found, Model):
            terms = found.terms
            typical = terms.typical(terms(np.array([s])), origin + max(abs(s - origin), 1.0))
            curve = InterpolatedCurve(terms)
            found = PreparedProblem.tracked(found, typical, curve, self._options, keeps_terms=True)
        foresight = found.model.terms.is_polynomial and isinstance(self._options.method, Series)
        self._prepared, self._online = found, DeadlineDriver(found.path_solver, foresight)

    def _note_move(self, s: float) -> None:
        """Record a move to `s`, and how far back the way now runs straight."""
        move = s - self._last_time
        if move * (self._last_time - self._last_turn) < 0:
            self._last_turn = self._last_time
        wanted = max(LOOKBACK_ADVANCES * abs(move), self._lookback)
        self._lookback = min(wanted, abs(s - self._last_turn))
        self._last_time = s

    def _surroundings(self) -> Span:
        """Return the span in which a derivative may look: back along the way that was travelled."""
        now = self._last_time
        if self._online.foresight:  # nothing is evaluated, so it can look both ways
            reach = max(self._lookback, LEAST_LOOKAROUND)
            return Span(now - reach, now + reach)
        return Span(now - np.copysign(self._lookback, now - self._last_turn), now)

    def _last_step(self) -> Trajectory:
        """Return the latest segment as a trajectory, from which a point takes its derivatives."""
        segment = self._online.segment
        if segment is None:
            return Trajectory(1.0, WorkCounts())
        direction = np.copysign(1.0, segment.end - segment.start)
        return Trajectory(direction, WorkCounts(), segments=[segment])
