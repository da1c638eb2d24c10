"""Figures of a path, from plain arrays. Matplotlib is imported only when one is drawn."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from cvxpy_tv.conic.arrays import Array

Axes: TypeAlias = Any

EVENT_COLOURS = {"rank": "C3", "active_set": "C4", "breakpoint": "C8", "jump": "C5", "status": "C7"}
# More curves than this of one kind, or labels in one legend, only hide each other.
MOST_CURVES = 12
MOST_LABELS = 8
# Eigenvalues below this fraction of the largest are zeros of the solution.
PLOT_CUTOFF = 1e-7


def pyplot() -> Any:
    """Import pyplot, or raise an error that says how to install it."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs Matplotlib, which is in the `plot` extra, cvxpy-tv[plot]. Install it "
            "with: pip install matplotlib"
        ) from error
    return matplotlib.pyplot


def single_axes(ax: Axes | None) -> Axes:
    """Return the given axes, or else those of a new figure."""
    return ax if ax is not None else pyplot().subplots(layout="constrained")[1]


@dataclass(frozen=True)
class Overview:
    """An overview shows the value, the eigenvalues, the residual and the step sizes of a path.

    `X` and `Z` hold sorted eigenvalues by time, `steps` the two ends of each step, and `events` the
    time and the kind of each event.
    """

    t: Array
    value: Array
    residual: Array
    tol: float
    X: Array
    Z: Array
    steps: Array
    events: list[tuple[float, str]]

    def draw(self, axes: Axes | None) -> Axes:
        """Draw the four panels; given one Axes, draw only the value."""
        if axes is None:
            axes = pyplot().subplots(2, 2, figsize=(10, 6.5), layout="constrained")[1].ravel()
        panels = np.ravel(axes)
        if len(panels) not in (1, 4):
            raise ValueError(f"`ax` must be one Axes or four, not {len(panels)}.")
        drawings = self._value, self._eigenvalues, self._residual, self._steps
        for ax, draw in zip(panels, drawings, strict=False):
            draw(ax)
            ax.set_xlabel("t")
            if len(self.t) > 1:
                ax.set_xlim(self.t.min(), self.t.max())
        return axes

    def _value(self, ax: Axes) -> None:
        ax.plot(self.t, np.where(np.isfinite(self.value), self.value, np.nan))
        ax.set_ylabel("optimal value")
        mark_events(ax, self.events)
        legend_above(ax)

    def _eigenvalues(self, ax: Axes) -> None:
        for name, values, style in (("X", self.X, "C0-"), ("Z", self.Z, "C1--")):
            cutoff = PLOT_CUTOFF * np.nanmax(values, initial=0.0)
            values = np.where(values > cutoff, values, np.nan)
            shown = np.flatnonzero(np.isfinite(values).any(axis=0))[:MOST_CURVES]
            if len(shown):
                lines = ax.plot(self.t, values[:, shown], style, linewidth=1)
                lines[0].set_label(name)
        ax.set_yscale("log")
        ax.set_ylabel("lowest nonzero eigenvalues")
        legend_above(ax)
        mark_events(ax, self.events)

    def _residual(self, ax: Axes) -> None:
        ax.set_yscale("log")
        ax.set_ylim(5e-18, 30 * self.residual[np.isfinite(self.residual)].max(initial=self.tol))
        ax.plot(self.t, np.maximum(self.residual, 1e-17), ".", markersize=4, label="residual")
        ax.axhline(self.tol, color="k", linestyle="--", linewidth=1, label="tol")
        ax.set_ylabel("relative residual")
        legend_above(ax)

    def _steps(self, ax: Axes) -> None:
        steps = self.steps[self.steps[:, 0] != self.steps[:, 1]]
        if len(steps):
            starts, ends = steps.T
            sizes = abs(ends - starts)
            ax.hlines(sizes, starts, ends, linewidth=2)
            ax.semilogy(steps.mean(axis=1), sizes, ".", markersize=4)
        ax.set_ylabel("step size")


def mark_events(ax: Axes, events: list[tuple[float, str]]) -> None:
    """Draw a vertical line at each event, and label the first of each kind."""
    seen = set()
    for t, kind in events:
        label = None if kind in seen else f"{kind.replace('_', ' ')} event"
        ax.axvline(t, color=EVENT_COLOURS[kind], linestyle=":", linewidth=1, label=label)
        seen.add(kind)


def legend_above(ax: Axes) -> None:
    """Put the legend above the frame, where it can hide no curve."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0.1
        )


def curves(t: Array, values: Array, name: str, ax: Axes | None) -> Axes:
    """Draw values against time: one curve for each entry, and two for a complex one."""
    ax = single_axes(ax)
    shape = values.shape[1:]
    parts = [("", values, "-")]
    if np.iscomplexobj(values):
        parts = [("Re ", values.real, "-"), ("Im ", values.imag, "--")]
    for prefix, part, style in parts:
        lines = ax.plot(t, part.reshape(len(t), -1), style)
        if 1 < len(parts) * len(lines) <= MOST_LABELS:
            for line, index in zip(lines, np.ndindex(shape), strict=True):
                line.set_label(f"{prefix}{list(index) if index else ''}".strip())
    ax.set_xlabel("t")
    ax.set_ylabel(name.replace("$", r"\$"))
    legend_above(ax)
    return ax
