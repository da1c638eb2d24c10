"""`Path.animate`."""

import io
import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image
from scipy.spatial.distance import pdist

import cvxpy_tv as tv
from cvxpy_tv.report import animation

from ..checks import assert_close, track
from ..models import classics, zoo

pytestmark = pytest.mark.filterwarnings("ignore:.*not optimal")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def frame(film, k):
    """The moving points, the title and the places of both cursors in frame k."""
    film._init_draw()
    film._func(k)
    points, *panels = film.figure.axes
    cursors = [panel.lines[-1].get_xdata()[0] for panel in panels]
    return points.collections[0].get_offsets(), points.get_title(), cursors


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize(
    "build", [classics.cayley, lambda: classics.maxcut(6, 1, lmi=True), zoo.phaselift]
)
def test_the_points_are_the_rows_of_the_factor(build, is_loaded):
    """With at most two real columns, their distances are those that the matrix states."""
    shown = path = track(model := build(), 4)
    if is_loaded:
        path.save(file := io.BytesIO())
        shown = tv.load(io.BytesIO(file.getvalue()))
    variable = classics.parts(model)[0]
    X = (path.dual(0) if variable.ndim == 1 else path[variable])[2].real
    points, title, cursors = frame(shown.animate(), 2)
    assert_close(points @ points.T, X)
    assert title == f"t = {path.t[2]:.4g}" and cursors == [path.t[2]] * 2


def test_a_wide_factor_is_projected_and_many_rows_are_thinned(monkeypatch):
    path = track(model := classics.maxcut(20, 1), 1)
    values, vectors = np.linalg.eigh(path[classics.parts(model)[0]][0])
    assert values[-3] > 0.1
    best = vectors[:, -2:] * np.sqrt(values[-2:])
    assert_close(pdist(frame(path.animate(), 0)[0]), pdist(best))
    monkeypatch.setattr(animation, "MOST_POINTS", 7)
    assert len(frame(path.animate(), 0)[0]) == 7


@pytest.mark.parametrize("unit", [1, 1j])
def test_without_a_matrix_the_entries_move(unit):
    t, x = cp.Parameter(name="gain"), cp.Variable(3, complex=unit == 1j)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - unit * t * np.arange(3))))
    points, title, _ = frame(tv.track(problem, t, (1, 2), t_eval=[1, 2]).animate(), 1)
    assert_close(points, np.c_[np.arange(3) * (unit == 1), [0, 2, 4]])
    assert title == "gain = 2"


@pytest.mark.parametrize("span", [(0, 2), (1.5, 2)])
def test_a_time_without_a_solution_shows_its_status(span):
    points, title, _ = frame(track(classics.disc(span), 2).animate(), 1)
    assert title == "t = 2: infeasible" and np.isnan(points[:, 1]).all()


def test_a_function_draws_each_time_on_fresh_axes(tmp_path, caplog):
    seen = []

    def draw(point, ax):
        seen.append((point.t, len(ax.images), len(ax.figure.axes)))
        ax.figure.colorbar(ax.imshow(point["X"]))

    film = track(classics.cayley(), 3).animate(draw)
    film.save(tmp_path / "film.gif", dpi=30)
    assert seen[-3:] == [(-3, 0, 1), (0, 0, 1), (3, 0, 1)] and not caplog.records
    with Image.open(tmp_path / "film.gif") as gif:
        assert gif.n_frames == 3


def test_a_page_holds_its_frames_and_a_slider(tmp_path):
    film = track(classics.cayley(), 2).animate(lambda point, ax: ax.axis("off"))
    film.save(tmp_path / "film.html", fps=2)
    assert [file.name for file in tmp_path.iterdir()] == ["film.html"]
    for page in ((tmp_path / "film.html").read_text(), film._repr_html_()):
        assert page.count("data:image/png") == 2 and 'type="range"' in page
    assert plt.get_fignums() == []


def test_bad_input_is_refused_before_a_figure_opens(monkeypatch):
    model = classics.cayley()
    path = track(model, 2)
    for draw in (classics.parts(model)[0], "X", lambda point: None):
        with pytest.raises(ValueError, match=r"draw\(point, ax\)"):
            path.animate(draw)
    with pytest.raises(ValueError, match="without times"):
        path([]).animate()
    assert plt.get_fignums() == []
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        path.animate()
