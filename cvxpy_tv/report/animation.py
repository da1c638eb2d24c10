"""Animations of a path, from plain arrays. Importing this module needs Matplotlib."""

import math
import os
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation, HTMLWriter

from cvxpy_tv.conic.arrays import Array

from .plots import Axes, Overview, label

FRAMES_A_SECOND = 10
# More moving points than this only hide each other, so an even sample of them is drawn.
MOST_POINTS = 300
# The whole way of each point is drawn behind it, if there are at most this many.
MOST_TRAILS = 40


class Animation(FuncAnimation):
    """An animation that plays in a notebook, and picks its writer by the name of the file."""

    def __init__(self, figure: Any, show: Callable[[int], Any], count: int) -> None:
        show(0)
        # A layout that is fitted to each frame would tremble, and take most of the time.
        figure.draw_without_rendering()
        figure.set_layout_engine(None)
        super().__init__(figure, show, count, interval=1000 / FRAMES_A_SECOND)
        self.figure = figure

    def save(self, filename: Any, writer: Any = None, *args: Any, **options: Any) -> None:
        """Write a ".gif", an ".html" page that holds its frames, or what Matplotlib's own can."""
        suffix = os.path.splitext(filename)[1].lower()
        if writer is None and suffix == ".gif":
            writer = "pillow"
        elif writer is None and suffix in (".html", ".htm"):
            fps = options.pop("fps", None) or FRAMES_A_SECOND
            writer = HTMLWriter(fps, embed_frames=True, embed_limit=math.inf)
        super().save(filename, writer, *args, **options)

    def _post_draw(self, *args: Any) -> None:
        """Refresh the screen after a frame, but not while saving, which draws each frame anyway."""
        if not self.figure.canvas.is_saving():
            super()._post_draw(*args)  # type: ignore[misc]

    def _repr_html_(self) -> str:
        plt.close(self.figure)  # or a notebook would show a still picture below the player
        return self.to_jshtml()


def of_function(draw: Callable[[int, Axes], object], titles: list[str]) -> Animation:
    """Animate a function that draws frame k on empty axes."""
    figure = plt.figure()

    def show(k: int) -> None:
        figure.clear()  # not only the axes, since the last frame may have added a colour bar
        draw(k, figure.add_subplot(title=titles[k]))

    return Animation(figure, show, len(titles))


def beside_overview(moving: Array, name: str, overview: Overview, titles: list[str]) -> Animation:
    """Animate points beside the value and the eigenvalues, which have a cursor at the time.

    `moving` holds by time the factor of a matrix, or the entries of a variable as a vector.
    """
    figure, axes = plt.subplot_mosaic("pv;pe", figsize=(9, 4.6), layout="constrained")
    ax, panels = axes["p"], [axes["v"], axes["e"]]
    overview.fill(panels)
    panels[0].set(xlabel="")
    panels[1].set(ylabel=panels[1].get_ylabel().replace("lowest nonzero ", ""))
    if panels[1].get_ylim()[1] > 100 * panels[1].get_ylim()[0]:
        panels[1].minorticks_off()  # over several decades they take a third of a frame's time
    cursors = [panel.axvline(overview.axis.t[0], color="k") for panel in panels]

    chosen = np.unique(np.linspace(0, moving.shape[1] - 1, MOST_POINTS).round()).astype(int)
    if moving.ndim == 3:
        places = in_plane(moving[:, chosen], label(name), ax)
    else:
        places = against_index(moving[:, chosen], chosen, label(name), ax)
    colours = plt.colormaps["turbo"](np.linspace(0.05, 0.95, len(chosen)))
    if len(chosen) <= MOST_TRAILS:
        ax.set_prop_cycle(color=colours)
        ax.plot(places[..., 0], places[..., 1], linewidth=1, alpha=0.4)
    ax.update_datalim(places.reshape(-1, 2))
    dots = ax.scatter(places[0, :, 0], places[0, :, 1], c=colours, edgecolors="k", zorder=3)

    def show(k: int) -> None:
        dots.set_offsets(places[k])
        ax.set_title(titles[k])
        for cursor in cursors:
            cursor.set_xdata([overview.axis.t[k]] * 2)

    return Animation(figure, show, len(titles))


def in_plane(factors: Array, name: str, ax: Axes) -> Array:
    """Return the rows of the factors in the one plane that shows most of them, and name that."""
    rows = np.concatenate((factors.real, factors.imag), -1) if factors.imag.any() else factors.real
    caption = f"rows of Y, where YY{'ᴴ' if np.iscomplexobj(factors) else 'ᵀ'} is {name}"
    if rows.shape[-1] > 2:
        caption += f",\nprojected from {rows.shape[-1]} dimensions"
        flat = np.nan_to_num(rows).reshape(-1, rows.shape[-1])
        rows = rows @ np.linalg.eigh(flat.T @ flat)[1][:, :-3:-1]
    ax.set_xlabel(caption)
    ax.set_aspect("equal", adjustable="datalim")
    ax.locator_params(nbins=5)
    ax.plot(0, 0, "k+")
    return np.pad(rows, ((0, 0), (0, 0), (0, 2 - rows.shape[-1])))


def against_index(entries: Array, indices: Array, name: str, ax: Axes) -> Array:
    """Return real entries against their indices, or complex ones in their plane, and name that."""
    if np.iscomplexobj(entries):
        ax.set(xlabel=f"Re {name}", ylabel=f"Im {name}")
        return np.stack((entries.real, entries.imag), -1)
    ax.set(xlabel="index of the entry", ylabel=name)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return np.stack(np.broadcast_arrays(indices, entries), -1)
