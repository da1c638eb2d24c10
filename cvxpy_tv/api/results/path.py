"""The solution over a span of time."""

import numbers
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.recover.solutions import spread
from cvxpy_tv.modeling.recover.spectra import eigenvalues
from cvxpy_tv.report import plots, tables

from .events import Event, find_events
from .point import Point, RunRecord

LISTED_EVENTS = 10


@dataclass(frozen=True)
class Stats:
    """The work of a run. `ipm_solves` counts every cold solve by any solver, the first included."""

    steps: int
    rejected: int
    factorizations: int
    ipm_solves: int
    seconds: float


class Path:
    """The result of `track`. `value`, `status`, `residual` and `rank` are arrays over `t`.

    `rank` adds up the ranks of the semidefinite variables and matrix inequalities. The path stores
    factors and series; matrices are formed when they are asked for.
    """

    def __init__(self, record: RunRecord, seconds: float) -> None:
        self._record, self._model = record, record.prepared.model
        self._samples = samples = record.trajectory.samples
        self.t: Array = np.array([sample.t for sample in samples], float)
        self.value: Array = self._model.sense * np.array([sample.value for sample in samples])
        self.status: Array = np.array([sample.status for sample in samples], object)
        self.residual: Array = np.array([sample.residual for sample in samples], float)
        self.stats = Stats(**vars(record.trajectory.work), seconds=seconds)

    def __deepcopy__(self, memo: dict) -> "Path":
        """A path does not change, and copies of CVXPY's variables would be other variables."""
        return self

    @cached_property
    def rank(self) -> Array:
        return self._model.ranks(self._samples)

    @cached_property
    def events(self) -> list[Event]:
        """In the order of the run."""
        record = self._record
        with record.prepared.threads():
            return find_events(
                record.prepared, record.trajectory, abs(record.span[1] - record.span[0])
            )

    def __getitem__(self, expr: cp.Expression) -> Array:
        """A variable, or any expression of the variables and t, with time on the first axis."""
        with self._record.prepared.threads():
            return self._model.values(self._samples, expr)

    def dual(self, constraint: cp.Constraint) -> Any:
        """The constraint's `dual_value`, with time on the first axis."""
        with self._record.prepared.threads():
            return self._model.duals(self._samples, constraint)

    def __call__(self, s: float) -> Point:
        """The certified point at any time of the span."""
        record = self._record
        if isinstance(s, np.ndarray) and not s.ndim:
            s = s.item()
        if not isinstance(s, numbers.Real):
            raise ValueError(
                f"Call a path with one real time, not {brief(s)}. Pass `t_eval` for many."
            )
        if not min(record.span) <= s <= max(record.span):
            raise ValueError(f"t = {s} is outside the span {record.span}. Track a wider span.")
        with record.prepared.threads():
            return Point(record, record.prepared.path_solver.answer(record.trajectory, float(s)))

    def plot(self, expr: cp.Expression | None = None, ax: plots.Axes | None = None) -> plots.Axes:
        """Draw an expression on one Axes; or value, eigenvalues, residual and steps on four."""
        plots.pyplot()
        if expr is not None and not isinstance(expr, cp.Expression | cp.Minimize | cp.Maximize):
            raise ValueError(
                "Plot one CVXPY expression; join several with cp.hstack, and pass axes as `ax=`."
            )
        if expr is not None:
            return plots.curves(self.t, self[expr], brief(expr, 40), ax)
        solved = [sample for sample in self._samples if sample.solved]
        X = Z = np.zeros((len(self.t), 0))
        if solved and isinstance(self._model, Model):
            with self._record.prepared.threads():
                X, Z = (spread(self._samples, side) for side in eigenvalues(self._model, solved))
        steps = np.reshape([(s.start, s.end) for s in self._record.trajectory.segments], (-1, 2))
        events, tol = [(e.t, e.kind) for e in self.events], self._record.prepared.options.tol
        return plots.Overview(self.t, self.value, self.residual, tol, X, Z, steps, events).draw(ax)

    def _title(self) -> str:
        (start, end), method = self._record.span, self._record.prepared.options.method
        return (
            f"Path of {len(self.t)} points from t = {start:g} to {end:g} by {type(method).__name__}"
        )

    def _summary(self) -> list[tuple[str, str]]:
        stats, solved = self.stats, np.array([sample.solved for sample in self._samples], bool)
        rows = [
            ("status", ", ".join(f"{n} {status}" for status, n in Counter(self.status).items()))
        ]
        if solved.any():
            value, rank, tol = (
                self.value[solved],
                self.rank[solved],
                self._record.prepared.options.tol,
            )
            rows += [
                ("value", f"{value[0]:.8g} → {value[-1]:.8g}"),
                ("residual", f"at most {self.residual[solved].max():.1e} (tol {tol:g})"),
                ("rank", " to ".join(map(str, sorted({rank.min(), rank.max()})))),
            ]
        counts = (
            (stats.steps, "step"),
            (stats.factorizations, "factorization"),
            (stats.ipm_solves, "interior-point solve"),
        )
        work = ", ".join(f"{count} {noun}{'s' * (count != 1)}" for count, noun in counts)
        rows.append(("work", f"{work}, {stats.seconds:.3g} s"))
        listed = [str(event) for event in self.events[:LISTED_EVENTS]] or ["none"]
        if len(self.events) > LISTED_EVENTS:
            listed.append(f"and {len(self.events) - LISTED_EVENTS} more")
        return rows + [("" if index else "events", line) for index, line in enumerate(listed)]

    def __repr__(self) -> str:
        return f"{self._title()}\n{tables.text([('', *row) for row in self._summary()])}"

    def _repr_html_(self) -> str:
        return tables.html(self._summary(), self._title(), header=False)
