"""The solution over a span of time."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.arguments import snapped_to_span
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.sample import CENTRAL, GEARS, SCS, Sample
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.recover.solutions import cvxpy_status, spread
from cvxpy_tv.modeling.recover.spectra import eigenvalues
from cvxpy_tv.report import plots, tables
from cvxpy_tv.report.plots import Axes
from cvxpy_tv.tracking.rank_estimates import steadied

from .event_search import find_events, ranks_differ
from .events import Event
from .point import Point, RunRecord

# The summary of a path spells out this many events, and counts the rest.
LISTED_EVENTS = 10


@dataclass(frozen=True)
class Stats:
    """The statistics of a path count the work that it took.

    Attributes
    ----------
    steps, rejected : int
        The steps in time that were taken, and those that were tried and dropped.
    factorizations : int
        The factorizations of a Newton matrix, those of the built-in interior-point method included.
    ipm_solves : int
        The solves from scratch by any solver, the first included.
    seconds : float
        The wall time, with compiling.
    gears : dict of str to int
        How many of the reported points each gear gave: "faces" by following the factorization,
        "central" by the central path, "scs" by SCS from a prediction, and "cold" from scratch.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> tv.track(problem, t, (1, 2)).stats.ipm_solves
    1
    """

    steps: int
    rejected: int
    factorizations: int
    ipm_solves: int
    seconds: float
    gears: dict[str, int] = field(default_factory=dict, hash=False)


class Path:
    """A path is the solution of a problem over a span of time, as `track` returns it.

    ``path[expr]`` gives the values of an expression at the reported times, and ``path(s)`` the
    `Point` at any time. The path stores factors and series, and forms matrices only on request.

    Attributes
    ----------
    t : ndarray
        The reported times.
    value : ndarray
        The optimal value at each time.
    status : ndarray of str
        CVXPY's status at each time. It is "optimal" only where `residual` is at most `tol`.
    residual : ndarray
        The largest of the relative primal infeasibility, dual infeasibility and gap.
    rank : ndarray of int
        The sum of the ranks of the semidefinite variables and matrix inequalities.
    events : list of Event
        The changes along the path, in the order of the run.
    stats : Stats
        The work that the path took.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> path = tv.track(problem, t, (1, 2), t_eval=[1, 2])
    >>> path.value.round(6), path.rank, path[X].shape
    (array([2., 4.]), array([1, 1]), (2, 2, 2))
    """

    def __init__(self, record: RunRecord, seconds: float) -> None:
        self._record = record
        self._model = record.prepared.model
        self._samples = samples = record.trajectory.samples
        self.t: Array = np.array([sample.t for sample in samples], float)
        self.value: Array = self._model.sense * np.array([sample.value for sample in samples])
        self.status: Array = np.array([cvxpy_status(sample.status) for sample in samples], object)
        self.residual: Array = np.array([sample.residual for sample in samples], float)
        gears = {gear: sum(sample.gear == gear for sample in samples) for gear in GEARS}
        self.stats = Stats(**record.trajectory.work.counts(), seconds=seconds, gears=gears)

    def __deepcopy__(self, memo: dict) -> Path:
        """Return the path itself: it never changes, and copied variables would be other ones."""
        return self

    @cached_property
    def rank(self) -> np.ndarray:
        """The sum of the ranks of the semidefinite variables and matrix inequalities, by time."""
        return self._model.ranks(self._ranked)

    @cached_property
    def _ranked(self) -> list[Sample]:
        """The samples, polished wherever their rank is in doubt."""
        return self._steadied(partial(ranks_differ, self._model))

    @cached_property
    def _roughly_ranked(self) -> list[Sample]:
        return self._steadied(None)

    def _steadied(self, differ: Callable[[Sample, Sample], bool] | None) -> list[Sample]:
        prepared = self._record.prepared
        if prepared.parametric is None:
            return self._samples
        with prepared.threads():
            return list(steadied(prepared.parametric, self._samples, differ))

    @cached_property
    def events(self) -> list[Event]:
        """The changes along the path, in the order of the run.

        Where the run solved time by time, the path is followed at the first use, to locate them.
        """
        with self._record.prepared.threads():
            return find_events(self._record, self._ranked, thorough=True)

    @cached_property
    def _rough_events(self) -> list[Event]:
        """The events as far as they are known without further solves."""
        with self._record.prepared.threads():
            return find_events(self._record, self._roughly_ranked, thorough=False)

    @property
    def _known_events(self) -> list[Event]:
        return self.events if "events" in vars(self) else self._rough_events

    def __getitem__(self, expr: cp.Expression) -> np.ndarray:
        """Evaluate an expression at the reported times.

        Parameters
        ----------
        expr : cp.Expression
            A variable, or any expression of the problem's variables and Parameters.

        Returns
        -------
        ndarray
            The values, with time on the first axis, and NaN where there is no solution.

        Raises
        ------
        ValueError
            If `expr` is no expression, or holds a variable of another problem.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> tv.track(problem, t, (1, 2), t_eval=[1, 2])[t * X[0, 0]].round(6)
        array([1., 4.])
        """
        with self._record.prepared.threads():
            return self._model.values(self._samples, expr)

    def dual(self, constraint: cp.Constraint) -> Any:
        """Return the dual values of a constraint at the reported times.

        Parameters
        ----------
        constraint : cp.Constraint
            One of the problem's constraints.

        Returns
        -------
        ndarray or list of ndarray
            What CVXPY calls `dual_value`, with time on the first axis, and NaN where there is no
            solution. A cone such as `cp.SOC` has one array for each of its arguments.

        Raises
        ------
        ValueError
            If `constraint` is not one of the problem's.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> tv.track(problem, t, (1, 2), t_eval=[1, 2]).dual(problem.constraints[0]).round(6)
        array([-2., -2.])
        """
        with self._record.prepared.threads():
            return self._model.duals(self._samples, constraint)

    def __call__(self, s: float) -> Point:
        """Return the certified solution at any time of the span, reported or not.

        Parameters
        ----------
        s : float
            The time.

        Returns
        -------
        Point

        Raises
        ------
        ValueError
            If `s` is not one real number within the span.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> round(tv.track(problem, t, (1, 2))(1.234).value, 6)
        2.468
        """
        record = self._record
        if isinstance(s, np.ndarray) and not s.ndim:
            s = s.item()
        if not isinstance(s, numbers.Real):
            raise ValueError(
                f"Call a path with one real time, not {brief(s)}. Pass `t_eval` for many."
            )
        (s,) = snapped_to_span(np.array([s]), record.span)
        if not min(record.span) <= s <= max(record.span):
            raise ValueError(f"t = {s} is outside the span {record.span}. Track a wider span.")
        with record.prepared.threads():
            return Point(record, record.prepared.path_solver.answer(record.trajectory, float(s)))

    def plot(self, expr: cp.Expression | None = None, ax: Axes | None = None) -> Axes:
        """Draw an expression against time, or an overview of the path.

        Parameters
        ----------
        expr : cp.Expression, optional
            What to draw, with one curve for each entry. By default four panels show the value,
            the eigenvalues, the residual and the step sizes.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The overview takes four, or one for the value alone.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            The axes that were drawn on.

        Raises
        ------
        ImportError
            If Matplotlib is not installed.
        ValueError
            If `expr` is not one expression, or the overview gets neither one nor four axes.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> path = tv.track(problem, t, (1, 2))
        >>> len(path.plot()), len(path.plot(cp.diag(X)).lines)
        (4, 2)
        """
        plots.pyplot()  # fail before any work if Matplotlib is missing
        if expr is None:
            return self._overview().draw(ax)
        if not isinstance(expr, cp.Expression | cp.Minimize | cp.Maximize):
            raise ValueError(
                "Plot one CVXPY expression; join several with cp.hstack, and pass axes as `ax=`."
            )
        return plots.curves(self.t, self[expr], brief(expr, 40), ax)

    def _overview(self) -> plots.Overview:
        record = self._record
        solved = [sample for sample in self._samples if sample.solved]
        X = Z = np.zeros((len(self.t), 0))
        if solved and isinstance(self._model, Model):
            with record.prepared.threads():
                X, Z = (spread(self._samples, side) for side in eigenvalues(self._model, solved))
        steps = np.reshape([(step.start, step.end) for step in record.trajectory.segments], (-1, 2))
        events = [(event.t, event.kind) for event in self._known_events]
        tol = record.prepared.options.tol
        return plots.Overview(self.t, self.value, self.residual, tol, X, Z, steps, events)

    @property
    def _has_warm_points(self) -> bool:
        return any(self.stats.gears[gear] for gear in (CENTRAL, SCS))

    def _title(self) -> str:
        start, end = self._record.span
        title = f"Path of {len(self.t)} points from t = {start:g} to {end:g}"
        options = self._record.prepared.options
        if options.chooses and self._has_warm_points:
            return title
        return f"{title} by {type(options.method).__name__}"

    def _summary(self) -> list[tuple[str, str]]:
        """Return the rows of the printed summary, each as a label and a text."""
        statuses = ", ".join(f"{n} {status}" for status, n in Counter(self.status).items())
        rows = [("status", statuses)]
        solved = np.array([sample.solved for sample in self._samples], bool)
        if solved.any():
            ranks = self.rank if "rank" in vars(self) else self._model.ranks(self._roughly_ranked)
            value, rank = self.value[solved], ranks[solved]
            tol = self._record.prepared.options.tol
            rows += [
                ("value", f"{value[0]:.8g} → {value[-1]:.8g}"),
                ("residual", f"at most {self.residual[solved].max():.1e} (tol {tol:g})"),
                ("rank", " to ".join(map(str, sorted({rank.min(), rank.max()})))),
            ]
        work = [
            counted(self.stats.steps, "step"),
            counted(self.stats.factorizations, "factorization"),
            counted(self.stats.ipm_solves, "interior-point solve"),
            f"{self.stats.seconds:.3g} s",
        ]
        if self._has_warm_points:
            used = [f"{count} {gear}" for gear, count in self.stats.gears.items() if count]
            rows.append(("gears", ", ".join(used)))
        rows.append(("work", ", ".join(work)))
        events = self._known_events
        listed = [str(event) for event in events[:LISTED_EVENTS]] or ["none"]
        if len(events) > LISTED_EVENTS:
            listed.append(f"and {len(events) - LISTED_EVENTS} more")
        rows.append(("events", listed[0]))
        return rows + [("", line) for line in listed[1:]]

    def __repr__(self) -> str:
        return f"{self._title()}\n{tables.text([('', *row) for row in self._summary()])}"

    def _repr_html_(self) -> str:
        return tables.html(self._summary(), self._title(), header=False)


def counted(count: int, noun: str) -> str:
    """Return the count with its noun, in the singular or the plural."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
