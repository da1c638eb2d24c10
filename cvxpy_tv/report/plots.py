"""Figures of a path, from plain arrays. Matplotlib is imported only when one is drawn."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from cvxpy_tv.conic.arrays import Array

Axes: TypeAlias = Any

EVENT_COLOURS = {
    "rank": "C3",
    "active_set": "C4",
    "breakpoint": "C8",
    "jump": "C5",
    "status": "C7",
    "trigger": "C2",
}
# The shade of a stretch without a solution, by its status.
SHADES = {"infeasible": "0.88", "unbounded": "#f6e8c8"}
OTHER_SHADE = "#f6d5d5"
# A legend has at most this many columns, and fewer where that many are wider than the frame.
LEGEND_COLUMNS = 4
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
    return checked(ax) if ax is not None else pyplot().subplots(layout="constrained")[1]


def checked(ax: Any) -> Axes:
    if not hasattr(ax, "plot"):
        raise ValueError(
            f"`ax` must be one Matplotlib Axes, not a {type(ax).__name__}. Pass styles as "
            'keywords, such as color="r".'
        )
    return ax


@dataclass(frozen=True)
class TimeAxis:
    """The times of a path, and the ends and the status of each `unsolved` stretch."""

    t: Array
    name: str
    is_log: bool
    unsolved: list[tuple[float, float, str]]

    def plot(self, ax: Axes, values: Array, style: dict[str, Any], **defaults: Any) -> list:
        """Draw values in the order of time. The user's `style` goes before the defaults."""
        order = self.t.argsort(kind="stable")
        given = pyplot().matplotlib.cbook.normalize_kwargs(style, pyplot().Line2D)
        return ax.plot(self.t[order], values[order], **(defaults | given))

    def dress(self, ax: Axes, with_labels: bool = True) -> None:
        """Name and scale the axis, and shade the stretches without a solution."""
        ax.set_xlabel(label(self.name))
        if self.is_log:
            ax.set_xscale("log")
        for start, end, status in self.unsolved:
            is_new = with_labels and status not in ax.get_legend_handles_labels()[1]
            shade = SHADES.get(status, OTHER_SHADE)
            ax.axvspan(start, end, color=shade, zorder=0, label=status if is_new else None)


@dataclass(frozen=True)
class Overview:
    """A figure of the value, the eigenvalues, the residual and the step sizes of a path.

    `spectra` holds the sorted eigenvalues of X and of Z by time, or else just the ranks. `steps`
    holds the two ends of each step, and `events` the time and the kind of each event.
    """

    axis: TimeAxis
    value: Array
    residual: Array
    tol: float
    spectra: tuple[Array, Array] | Array
    steps: Array
    events: list[tuple[float, str]]
    style: dict[str, Any]

    def draw(self, axes: Axes | None) -> Axes:
        """Draw the four panels; given one Axes, draw only the value."""
        if axes is None:
            axes = pyplot().subplots(2, 2, figsize=(10, 6.5), layout="constrained")[1].ravel()
        panels = [checked(ax) for ax in np.ravel(axes)]
        if len(panels) not in (1, 4):
            raise ValueError(f"`ax` must be one Axes or four, not {len(panels)}.")
        self.fill(panels)
        return axes

    def fill(self, panels: list[Axes]) -> None:
        """Draw as many of the panels as there are axes."""
        drawings = self._value, self._eigenvalues, self._residual, self._steps
        t = self.axis.t
        for ax, draw in zip(panels, drawings, strict=False):
            draw(ax)
            self.axis.dress(ax, with_labels=ax is panels[0])
            if len(t) and t.min() < t.max():
                ax.set_xlim(t.min(), t.max())
            legend_above(ax)

    def _value(self, ax: Axes) -> None:
        self.axis.plot(ax, np.where(np.isfinite(self.value), self.value, np.nan), self.style)
        ax.set_ylabel("optimal value")
        mark_events(ax, self.events, with_labels=True)

    def _eigenvalues(self, ax: Axes) -> None:
        if isinstance(self.spectra, tuple):
            self._spectra(ax, self.spectra)
        else:
            ranks = np.where(np.isfinite(self.value), self.spectra, np.nan)
            self.axis.plot(ax, ranks, {}, drawstyle="steps-mid")
            ax.locator_params(axis="y", integer=True, min_n_ticks=1)
            ax.set_ylabel("rank")
        mark_events(ax, self.events, with_labels=False)

    def _spectra(self, ax: Axes, spectra: tuple[Array, Array]) -> None:
        for name, values, colour, dashes in zip(
            "XZ", spectra, ("C0", "C1"), ("-", "--"), strict=True
        ):
            cutoff = PLOT_CUTOFF * np.nanmax(values, initial=0.0)
            values = np.where(values > cutoff, values, np.nan)
            shown = np.flatnonzero(np.isfinite(values).any(axis=0))[:MOST_CURVES]
            if len(shown):
                style = {"color": colour, "linestyle": dashes, "linewidth": 1}
                self.axis.plot(ax, values[:, shown], style)[0].set_label(name)
        ax.set_yscale("log")
        ax.set_ylabel("lowest nonzero eigenvalues")

    def _residual(self, ax: Axes) -> None:
        ax.set_yscale("log")
        ax.set_ylim(5e-18, 30 * self.residual[np.isfinite(self.residual)].max(initial=self.tol))
        ax.plot(self.axis.t, np.maximum(self.residual, 1e-17), ".", markersize=4, label="residual")
        ax.axhline(self.tol, color="k", linestyle="--", linewidth=1, label="tol")
        ax.set_ylabel("relative residual")

    def _steps(self, ax: Axes) -> None:
        steps = self.steps[self.steps[:, 0] != self.steps[:, 1]]
        if len(steps):
            starts, ends = steps.T
            sizes = abs(np.log10(ends / starts) if self.axis.is_log else ends - starts)
            ax.hlines(sizes, starts, ends, linewidth=2)
            ax.semilogy(steps.mean(axis=1), sizes, ".", markersize=4)
        ax.set_ylabel("step size, in decades" if self.axis.is_log else "step size")


def label(name: str) -> str:
    """Return a name as Matplotlib shows it. Only a whole formula such as $x$ is typeset."""
    is_formula = name.count("$") == 2 and name[0] == name[-1] == "$"
    return name if is_formula else name.replace("$", r"\$")


def mark_events(ax: Axes, events: list[tuple[float, str]], with_labels: bool) -> None:
    """Draw a vertical line at each event, and label the first of each kind."""
    seen = set()
    for t, kind in events:
        name = f"{kind.replace('_', ' ')} event" if with_labels and kind not in seen else None
        ax.axvline(t, color=EVENT_COLOURS[kind], linestyle=":", linewidth=1, label=name)
        seen.add(kind)


def legend_above(ax: Axes) -> None:
    """Put the legend above the frame, where it can hide no curve, and any title above that."""
    if not ax.get_legend_handles_labels()[0]:
        return
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
    for columns in range(LEGEND_COLUMNS, 0, -1):
        box = ax.legend(ncols=columns, frameon=False, **place).get_window_extent()
        if box.width <= ax.get_window_extent().width:
            break
    if title := ax.get_title():
        ax.set_title(title, pad=6 + 72 * box.height / ax.figure.dpi)


def curves(
    axis: TimeAxis, values: Array, name: str, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    """Draw values against time: one curve for each entry, and two for a complex one."""
    ax = single_axes(ax)
    shape = values.shape[1:]
    parts = [("", values, "-")]
    if np.iscomplexobj(values):
        parts = [("Re ", values.real, "-"), ("Im ", values.imag, "--")]
    for prefix, part, dashes in parts:
        flat = part.reshape(len(part), math.prod(shape))
        lines = axis.plot(ax, flat, style, linestyle=dashes)
        count, given = len(parts) * len(lines), style.get("label", "")
        if count > 1 and isinstance(given, str):
            for k, (line, index) in enumerate(zip(lines, np.ndindex(shape), strict=True)):
                own = f"{prefix}{given}{list(index) if index else ''}".strip()
                shared = f"{prefix}{given}" if given and not k else None
                line.set_label(own if count <= MOST_LABELS else shared)
    ax.set_ylabel(label(name))
    axis.dress(ax)
    legend_above(ax)
    return ax
