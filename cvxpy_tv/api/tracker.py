"""`Tracker`: the path on demand, for data that arrive as time goes on."""

import warnings

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.results.point import Point, RunRecord
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.conic.sample import WorkCounts
from cvxpy_tv.modeling.functions import check_coverage
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.validation import (
    check_dependence,
    check_parameter,
    check_problem,
    checked_time,
)
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.drivers.online import OnlineDriver
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.methods.series import Series
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import checked_options
from .prepared import PreparedProblem, compiled

# A start beyond this is a date or an offset, and the data are expanded about it.
FAR = 10.0


class Tracker:
    """Follows `problem` from `t0` to wherever `advance` is told, in constant memory.

    The options are `track`'s. If another Parameter gets a new value between two calls, the next
    one compiles and solves afresh.
    """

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
        self._problem, self._t, self._warned = problem, t, False
        self._last = self._turn = self._checked(t0, "`t0`")
        self._reach = 0.0
        check_dependence(problem, t, self._last)
        self._compile(self._last)
        self.advance(self._last)

    def _checked(self, s: float, name: str) -> float:
        s = checked_time(self._t, s, name)
        check_coverage(self._problem, self._t, (s,))
        return s

    def _compile(self, s: float) -> None:
        with blas_threads(0):
            found = compiled(self._problem, self._t, self._options, origin=s * (abs(s) > FAR))
        self._use(self._scaled(found, s) if isinstance(found, Model) else found)

    def _scaled(self, model: Model, s: float) -> PreparedProblem:
        terms = model.terms
        model = model.scaled(
            terms.typical(terms(np.array([s])), terms.origin + max(abs(s - terms.origin), 1.0))
        )
        return PreparedProblem.tracked(
            model, InterpolatedCurve(terms), self._options, keeps_terms=True
        )

    def _use(self, prepared: PreparedProblem) -> None:
        foresight = prepared.model.terms.is_polynomial and isinstance(self._options.method, Series)
        self._prepared, self._online = prepared, OnlineDriver(prepared.path_solver, foresight)

    def advance(self, s: float) -> Point:
        """The certified point at `s`, earlier or later. The data are not evaluated beyond `s`."""
        s = self._checked(s, "`s`")
        model = self._prepared.model
        if model.terms.outdated():
            check_problem(self._problem, self._t)
            self._compile(s)
        elif isinstance(model, Model) and not model.suits(model.terms(np.array([s]))[0]):
            self._use(self._scaled(model, s))
        with self._prepared.threads():
            sample = self._online.advance(s)
        if not self._warned and (note := self._prepared.notice([sample])):
            self._warned = True
            warnings.warn(note, stacklevel=2)
        span = self._surroundings(s)
        return Point(RunRecord(self._problem, self._prepared, self._recent(), span), sample)

    def _surroundings(self, s: float) -> tuple[float, float]:
        """Where a derivative may look: back along the way that was travelled."""
        if (s - self._last) * (self._last - self._turn) < 0:
            self._turn = self._last
        self._reach = min(max(100 * abs(s - self._last), self._reach), abs(s - self._turn))
        self._last = s
        if self._online.foresight:  # nothing is evaluated, so it can look both ways
            reach = max(self._reach, 1e-3)
            return s - reach, s + reach
        return s - np.copysign(self._reach, s - self._turn), s

    def _recent(self) -> Trajectory:
        segment = self._online.segment
        if segment is None:
            return Trajectory(1.0, WorkCounts())
        return Trajectory(
            np.copysign(1.0, segment.end - segment.start), WorkCounts(), [], [segment]
        )
