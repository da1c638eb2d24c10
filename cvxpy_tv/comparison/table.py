"""The result of `compare`: a table and a plot."""

from dataclasses import dataclass

import numpy as np

from cvxpy_tv.report import plots, tables

HEADER = ("method", "seconds", "speed-up", "worst residual", "value differs by", "note")


@dataclass(frozen=True)
class Row:
    """One method or solver. Figures that could not be measured are NaN, and `note` says why.

    `seconds` includes compiling and the start; if `extrapolated`, it is scaled up from `points`
    times. `speedup` is how many times faster the first row is. `disagreement` is the largest
    difference from the first row's value, relative to 1 + its size.
    """

    name: str
    seconds: float = np.nan
    speedup: float = np.nan
    residual: float = np.nan
    disagreement: float = np.nan
    points: int = 0
    extrapolated: bool = False
    note: str = ""

    def cells(self) -> list[str]:
        def shown(value: float, layout: str) -> str:
            return "–" if np.isnan(value) else layout.format(value)

        seconds = "~" * self.extrapolated + shown(
            self.seconds, "{:.3g}" if self.seconds < 999 else "{:,.0f}"
        )
        notes = [f"extrapolated from {self.points} of the times"] * self.extrapolated + [self.note]
        return [
            self.name,
            seconds,
            shown(self.speedup, "{:.3g}×" if self.speedup < 999 else "{:,.0f}×"),
            shown(self.residual, "{:.1e}"),
            shown(self.disagreement, "{:.1e}"),
            "; ".join(filter(None, notes)),
        ]


@dataclass(frozen=True, repr=False)
class Comparison:
    """Methods and CVXPY solvers on one grid of `times` times, all at the tolerance `tol`."""

    rows: tuple[Row, ...]
    times: int
    tol: float

    def _caption(self) -> str:
        first = self.rows[0].name
        return f"{self.times} times at tol = {self.tol:g}; speed-up of {first} over each row"

    def __repr__(self) -> str:
        table = tables.text([HEADER, *(row.cells() for row in self.rows)], numeric=range(1, 5))
        return f"{self._caption()}\n{table}"

    def _repr_html_(self) -> str:
        return tables.html([HEADER, *(row.cells() for row in self.rows)], self._caption())

    def plot(self, ax: plots.Axes | None = None) -> plots.Axes:
        """Wall times as bars, hatched where extrapolated, each with its speed-up and residual."""
        ax = plots.single_axes(ax)
        seconds = np.array([row.seconds for row in self.rows])
        low, high = np.nanmin(seconds) / 2, np.nanmax(seconds)
        for place, row in enumerate(self.rows):
            cells = row.cells()
            label, at = f" {cells[1]} s, {cells[2]}, residual {cells[3]}", row.seconds
            if np.isnan(row.seconds):
                label, at = f" {row.note.partition(':')[0]}", low
            else:
                colour, hatch = "C7" if place else "C0", "//" * row.extrapolated
                ax.barh(place, row.seconds, color=colour, hatch=hatch, edgecolor="white")
            ax.text(at, place, label, va="center", fontsize="small")
        ax.set_yticks(range(len(self.rows)), [row.name.replace("$", r"\$") for row in self.rows])
        ax.set_xscale("log")
        ax.set(xlim=(low, high * (high / low) ** 0.9), ylim=(len(self.rows) - 0.5, -0.5))
        ax.set_xlabel(f"wall time for {self.times} times (s)")
        return ax
