"""How a path is shown: as a summary, in plots, as an animation and as a table."""

import inspect
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import OPTIMAL, kind
from cvxpy_tv.conic.sample import CENTRAL, SPLITTING, STORED_GEAR, Sample
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.names import distinct
from cvxpy_tv.modeling.recover.factors import aligned
from cvxpy_tv.report import plots
from cvxpy_tv.report.plots import Axes
from cvxpy_tv.report.tables import counted

from .point import Point
from .record import Record, Stats

# The summary of a path spells out this many events, and counts the rest.
LISTED_EVENTS = 10
# The name of a curve or a column is cut to this many characters.
LONGEST_NAME = 40


@dataclass(frozen=True)
class Display:
    """The views of some samples of a record. Only the table solves anything."""

    record: Record
    samples: list[Sample]

    def _column(self, name: str) -> Array:
        return np.array([getattr(sample, name) for sample in self.samples], float)

    @property
    def _value(self) -> Array:
        return self.record.heading.sense * self._column("value")

    def title(self) -> str:
        (start, end), heading = self.record.span, self.record.heading
        title = (
            f"Path of {len(self.samples)} points from {heading.time_name} = {start:g} to {end:g}"
        )
        return f"{title} by {heading.method}" if heading.method else title

    def summary(self, stats: Stats) -> list[tuple[str, str]]:
        """Return the rows of the printed summary, each as a label and a text."""
        statuses = Counter(sample.status for sample in self.samples)
        rows = [("status", ", ".join(f"{n} {status}" for status, n in statuses.items()))]
        solved = np.array([sample.solved for sample in self.samples], bool)
        if solved.any():
            value, residual = self._value[solved], self._column("residual")[solved]
            rank = self.record.ranks(self.samples, thorough=False)[solved]
            rows += [
                ("value", f"{value[0]:.8g} → {value[-1]:.8g}"),
                ("residual", f"at most {residual.max():.1e} (tol {self.record.heading.tol:g})"),
                ("rank", " to ".join(map(str, sorted({rank.min(), rank.max()})))),
            ]
        if any(stats.gears[gear] for gear in (CENTRAL, SPLITTING, STORED_GEAR)):
            used = [f"{count} {gear}" for gear, count in stats.gears.items() if count]
            rows.append(("gears", ", ".join(used)))
        work = [
            counted(stats.steps, "step"),
            counted(stats.factorizations, "factorization"),
            counted(stats.ipm_solves, "interior-point solve"),
            f"{stats.seconds:.3g} s",
        ]
        rows.append(("work", ", ".join(work)))
        events = self.record.events(thorough=False)
        listed = [str(event) for event in events[:LISTED_EVENTS]] or ["none"]
        if len(events) > LISTED_EVENTS:
            listed.append(f"and {len(events) - LISTED_EVENTS} more")
        rows.append(("events", listed[0]))
        return rows + [("", line) for line in listed[1:]]

    def plot(self, expr: Any, ax: Axes | None, style: dict[str, Any]) -> Axes:
        """Draw an expression, or the overview if that is None."""
        plots.pyplot()  # fail before any work if Matplotlib is missing
        if not isinstance(expr, cp.Expression | cp.Minimize | cp.Maximize | str | None):
            raise ValueError(
                "Plot one CVXPY expression; join several with cp.hstack, and pass axes as `ax=`."
            )
        if expr is None:
            return self._overview(style).draw(ax)
        values = self.record.values(self.samples, expr)
        return plots.curves(self._axis(), values, name_of(expr), ax, style)

    def _axis(self) -> plots.TimeAxis:
        name, is_log = self.record.heading.time_name, self.record.span.is_log
        return plots.TimeAxis(self._column("t"), name, is_log, self._unsolved())

    def _overview(self, style: dict[str, Any]) -> plots.Overview:
        record, samples = self.record, self.samples
        return plots.Overview(
            self._axis(),
            self._value,
            self._column("residual"),
            record.heading.tol,
            record.spectra(samples) or record.ranks(samples, thorough=False),
            record.steps,
            [(event.t, event.kind) for event in record.events(thorough=False)],
            style,
        )

    def factors(self, subject: Any) -> list[Array]:
        """Return a factor for each sample, each turned to lie nearest to the one before."""
        if not any(sample.solved for sample in self.samples):
            raise ValueError("There are no factors: no time has a solution. See `path.status`.")
        return aligned([self.record.factor(s, subject) if s.solved else None for s in self.samples])

    def animate(self, draw: Any) -> Any:
        """Return an animation of what a function draws, or of the default picture for None."""
        plots.pyplot()  # the next import needs Matplotlib, and this one says how to install it
        from cvxpy_tv.report import animation

        if not self.samples:
            raise ValueError("A path without times has nothing to animate.")
        points = [Point(self.record, sample) for sample in self.samples]
        name = plots.label(self.record.heading.time_name)
        titles = [f"{name} = {p.t:.4g}" + f": {p.status}" * (p.status != OPTIMAL) for p in points]
        if draw is None:
            return animation.beside_overview(*self._moving(), self._overview({}), titles)
        try:
            inspect.signature(draw).bind(None, None)
        except TypeError:
            raise ValueError(
                f"`draw` must be a function draw(point, ax), not {brief(draw)}. Read a variable "
                "in it as point[x], or leave `draw` out for the default picture."
            ) from None
        return animation.of_function(lambda k, ax: draw(points[k], ax), titles)

    def _moving(self) -> tuple[Array, str]:
        """Return what moves in the default picture, and its name: factors, or else entries."""
        variables, matrices = self.record.subjects
        for subject in matrices:
            with suppress(ValueError):  # it is not square, or not semidefinite
                is_dual = isinstance(subject, cp.Constraint | int)
                name = "the dual of the matrix inequality" if is_dual else name_of(subject)
                return np.array(self.factors(subject)), name
        values = self.record.values(self.samples, variables[0])
        return values.reshape(len(values), -1), name_of(variables[0])

    def _unsolved(self) -> list[tuple[float, float, str]]:
        """Return both ends and the status of each stretch without a solution.

        It ends at a change of status if one is known, and else midway between two samples.
        """
        span = self.record.span
        known = sorted({(sample.t, kind(sample.status)) for sample in self.samples})
        changes = np.array(self.record.status_changes)
        stretches: list[tuple[float, float, str]] = []
        for k, (t, status) in enumerate(known):
            if k and status == known[k - 1][1]:
                stretches[-1] = stretches[-1][0], t, status
                continue
            if k:
                last = known[k - 1][0]
                located = changes[(changes >= last) & (changes <= t)]
                edge = located[0] if len(located) else span.between(last, t)
                stretches[-1] = stretches[-1][0], edge, stretches[-1][2]
            stretches.append((stretches[-1][1] if k else t, t, status))
        return [stretch for stretch in stretches if stretch[2] != OPTIMAL]

    def frame(self, exprs: tuple[Any, ...]) -> Any:
        """Return a pandas table with a column for each entry of each expression."""
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError(
                "A table needs pandas, which is in the `pandas` extra, cvxpy-tv[pandas]. Install "
                "it with: pip install pandas"
            ) from error
        if any(isinstance(expr, list | tuple) for expr in exprs):
            raise ValueError("Pass the expressions of a table one by one, as in to_frame(x, y).")
        record, samples = self.record, self.samples
        fixed = {
            "value": self._value,
            "status": [sample.status for sample in samples],
            "residual": self._column("residual"),
            "rank": record.ranks(samples, thorough=True),
        }
        columns = dict(fixed)
        names = distinct([*fixed, *map(name_of, exprs)])[len(fixed) :]
        for name, expr in zip(names, exprs, strict=True):
            values = record.values(samples, expr)
            for index in np.ndindex(values.shape[1:]):
                columns[f"{name}{list(index) if index else ''}"] = values[:, *index]
        return pd.DataFrame(columns, pd.Index(self._column("t"), name=record.heading.time_name))


def name_of(expr: Any) -> str:
    """Return the name of a curve or a column: the label, or the formula."""
    if isinstance(expr, cp.Variable):
        return expr.label or expr.name()
    return (
        expr if isinstance(expr, str) else getattr(expr, "label", "") or brief(expr, LONGEST_NAME)
    )
