import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.report import progress

from ..checks import assert_close, track
from ..models import classics, zoo


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("a plot was shown"))
    yield
    plt.close("all")


def test_the_overview_draws_the_path():
    path = track(model := classics.cayley(), 61)
    value, eigenvalues, residual, steps = path.plot()
    assert_close(value.lines[0].get_ydata(), [model.exact(s) for s in path.t])
    spectrum = np.linalg.eigvalsh(path[classics.parts(model)[0]])
    assert_close(eigenvalues.lines[1].get_ydata(), spectrum[:, -1])
    assert_close([line.get_xdata()[0] for line in eigenvalues.lines[-2:]], [-2, 2])
    assert residual.lines[1].get_ydata()[0] == 1e-8
    assert_close(steps.lines[0].get_ydata().sum(), 6)


@pytest.mark.filterwarnings("ignore:.*(not optimal|cannot be tracked)")
@pytest.mark.parametrize(
    "build",
    [
        classics.disc,
        lambda: classics.disc((2, 3)),
        zoo.economic_dispatch_lp,
        zoo.graphical_lasso,
        zoo.phaselift,
    ],
)
def test_any_path_can_be_drawn(build):
    path = track(model := build(), 8)
    axes = plt.subplots(2, 2)[1]
    assert path.plot(ax=axes) is axes and all(ax.get_ylabel() for ax in axes.flat)
    axes[0, 0].figure.canvas.draw()
    variable, ax = (
        classics.parts(model)[0] if model.problem.constraints else model.t,
        plt.subplots()[1],
    )
    assert path.plot(variable, ax=ax) is ax
    assert len(ax.lines) == variable.size * (1 + variable.is_complex())


def test_the_axis_the_style_and_the_shades():
    gain, x = cp.Parameter(name="gain"), cp.Variable(2, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= [1, 2], x <= gain])
    with pytest.warns(UserWarning, match="infeasible"):
        path = tv.track(problem, gain, (0.1, 100), t_eval=[0.1, 1, 10, 100], scale="log")
    ax = plt.subplots()[1]
    ax.set_title("a title")
    path.plot("x", ax=ax, c="red", ls=":", label="mine")
    assert (ax.get_xlabel(), ax.get_xscale()) == ("gain", "log")
    assert {(line.get_color(), line.get_linestyle()) for line in ax.lines} == {("red", ":")}
    assert ax.get_legend_handles_labels()[1] == ["mine[0]", "mine[1]", "infeasible"]
    panels = path.plot(color="green")
    assert panels[0].lines[0].get_color() == "green"
    for panel in (ax, *panels):
        panel.figure.canvas.draw()
        (shade,) = panel.patches
        assert_close(
            [*np.unique(shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0])],
            [0.1, 2],
            1e-4,
        )
        if legend := panel.get_legend():
            covered = [panel.get_window_extent(), panel.title.get_window_extent()]
            assert not legend.get_window_extent().count_overlaps(covered[: 1 + (panel is ax)])


@pytest.mark.parametrize("with_expression", [False, True])
def test_a_format_in_the_place_of_the_axes_is_refused(with_expression):
    model = classics.cayley()
    with pytest.raises(ValueError, match="styles as keywords"):
        track(model, 3).plot(model.t if with_expression else None, "r--")


def test_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        track(classics.cayley()).plot()


@pytest.mark.parametrize(
    ("wanted", "watched", "delay", "shown"),
    [
        (True, False, 9, True),
        (False, True, 0, False),
        (None, True, 0, True),
        (None, True, 1e9, False),
        (None, False, 0, False),
    ],
)
def test_progress_bar(wanted, watched, delay, shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "is_watched", lambda: watched)
    monkeypatch.setattr(progress, "DELAY", delay)
    track(classics.cayley(), progress=wanted)
    assert ("100%" in capsys.readouterr().err) == shown


def test_the_bar_moves_during_the_start(capsys):
    track(classics.cayley(), progress=True)
    assert "solving, error" in capsys.readouterr().err


def test_an_interrupted_start_leaves_an_empty_path_and_the_problem(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = classics.cayley()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(progress.Progress, "solving", interrupt)
        track(model)
    assert len(caught.value.path.t) == 0 and model.t.value is None
    assert set(track(model).status) == {"optimal"}
