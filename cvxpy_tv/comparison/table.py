"""The result of `compare`: a table and a plot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxpy_tv.report import plots, tables
from cvxpy_tv.report.plots import Axes

HEADER = ("method", "seconds", "speed-up", "worst residual", "value differs by", "note")


@dataclass(frozen=True)
class Row:
    """The figures of one method or solver. Those that were not measured are NaN.

    Attributes
    ----------
    name : str
        The method or the solver.
    seconds : float
        The wall time for the whole grid, with compiling and the first solve.
    speedup : float
        How many times faster the first row is.
    residual : float
        The worst relative residual.
    disagreement : float
        The largest difference from the first row's value, relative to 1 + its size.
    points : int
        The number of times that were solved.
    extrapolated : bool
        Whether `seconds` was scaled up from a part of the grid.
    note : str
        What went wrong, if anything.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(x), [x >= t])
    >>> comparison = tv.compare(problem, t, (0, 1), t_eval=[0, 1], solvers=[cp.CLARABEL])
    >>> clarabel = comparison.rows[1]
    >>> clarabel.points, clarabel.disagreement < 1e-6
    (2, True)
    """

    name: str
    seconds: float = np.nan
    speedup: float = np.nan
    residual: float = np.nan
    disagreement: float = np.nan
    points: int = 0
    extrapolated: bool = False
    note: str = ""


def formatted(value: float, layout: str) -> str:
    """Format a figure, or return a dash if it was not measured."""
    return "–" if np.isnan(value) else layout.format(value)


def cells(row: Row) -> list[str]:
    """Return the texts of a row, one for each column of the header."""
    seconds = formatted(row.seconds, "{:.3g}" if row.seconds < 999 else "{:,.0f}")
    notes = [row.note] if row.note else []
    if row.extrapolated:
        seconds = f"~{seconds}"
        notes.insert(0, f"extrapolated from {row.points} of the times")
    return [
        row.name,
        seconds,
        formatted(row.speedup, "{:.3g}×" if row.speedup < 999 else "{:,.0f}×"),
        formatted(row.residual, "{:.1e}"),
        formatted(row.disagreement, "{:.1e}"),
        "; ".join(notes),
    ]


@dataclass(frozen=True, repr=False)
class Comparison:
    """The timings of methods and solvers on one grid, which print as a table.

    Attributes
    ----------
    rows : tuple of Row
        The methods, and then the solvers.
    times : int
        The number of times in the grid.
    tol : float
        The tolerance that all were given.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(x), [x >= t])
    >>> comparison = tv.compare(problem, t, (0, 1), t_eval=[0, 1], solvers=[cp.CLARABEL])
    >>> print(repr(comparison).splitlines()[0])
    2 times at tol = 1e-08; speed-up of tv.Series over each row
    """

    rows: tuple[Row, ...]
    times: int
    tol: float

    def _caption(self) -> str:
        first = self.rows[0].name
        return f"{self.times} times at tol = {self.tol:g}; speed-up of {first} over each row"

    def __repr__(self) -> str:
        table = tables.text([HEADER, *map(cells, self.rows)], numeric=range(1, 5))
        return f"{self._caption()}\n{table}"

    def _repr_html_(self) -> str:
        return tables.html([HEADER, *map(cells, self.rows)], self._caption())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the wall times as bars, hatched where extrapolated, with speed-up and residual.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        ImportError
            If Matplotlib is not installed.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, x = cp.Parameter(), cp.Variable()
        >>> problem = cp.Problem(cp.Minimize(x), [x >= t])
        >>> comparison = tv.compare(problem, t, (0, 1), t_eval=[0, 1], solvers=[cp.CLARABEL])
        >>> comparison.plot().get_xlabel()
        'wall time for 2 times (s)'
        """
        ax = plots.single_axes(ax)
        seconds = np.array([row.seconds for row in self.rows])
        left = np.nanmin(seconds) / 2
        longest = np.nanmax(seconds)
        for place, row in enumerate(self.rows):
            if np.isnan(row.seconds):
                verdict = row.note.partition(":")[0]
                ax.text(left, place, f" {verdict}", va="center", fontsize="small")
                continue
            colour = "C0" if place == 0 else "C7"
            hatch = "//" if row.extrapolated else ""
            ax.barh(place, row.seconds, color=colour, hatch=hatch, edgecolor="white")
            _, duration, speedup, residual, *_ = cells(row)
            label = f" {duration} s, {speedup}, residual {residual}"
            ax.text(row.seconds, place, label, va="center", fontsize="small")
        ax.set_yticks(range(len(self.rows)), [row.name.replace("$", r"\$") for row in self.rows])
        ax.set_xscale("log")
        right = longest * (longest / left) ** 0.9  # nearly half of the width is for the labels
        ax.set(xlim=(left, right), ylim=(len(self.rows) - 0.5, -0.5))
        ax.set_xlabel(f"wall time for {self.times} times (s)")
        return ax
