"""How a path is shown: as a summary, in plots and as a table."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import OPTIMAL, kind
from cvxpy_tv.conic.sample import CENTRAL, SPLITTING, STORED_GEAR, Sample
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.names import distinct
from cvxpy_tv.report import plots
from cvxpy_tv.report.plots import Axes
from cvxpy_tv.report.tables import counted

from .record import Record, Stats

# The summary of a path spells out this many events, and counts the rest.
LISTED_EVENTS = 10
# The name of a curve or a column is cut to this many characters.
LONGEST_NAME = 40


@dataclass(frozen=True)
class Display:
    """The text and HTML views of some samples of a record. Only the table solves anything."""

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
        record, samples = self.record, self.samples
        if not isinstance(expr, cp.Expression | cp.Minimize | cp.Maximize | str | None):
            raise ValueError(
                "Plot one CVXPY expression; join several with cp.hstack, and pass axes as `ax=`."
            )
        axis = plots.TimeAxis(
            self._column("t"), record.heading.time_name, record.span.is_log, self._unsolved()
        )
        if expr is not None:
            return plots.curves(axis, record.values(samples, expr), name_of(expr), ax, style)
        return plots.Overview(
            axis,
            self._value,
            self._column("residual"),
            record.heading.tol,
            record.spectra(samples) or record.ranks(samples, thorough=False),
            record.steps,
            [(event.t, event.kind) for event in record.events(thorough=False)],
            style,
        ).draw(ax)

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
