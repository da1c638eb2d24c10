"""A path as a collection: its length, its points, other times, names and tables."""

import sys

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ...checks import assert_close

t, x = cp.Parameter(name="λ"), cp.Variable(2, name="x")
floor = (x >= 0).set_label("floor")
# x = (t, max(1 − t, 0)), with the duals (0, 2·max(t − 1, 0)).
PROBLEM = cp.Problem(cp.Minimize(cp.sum_squares(x - cp.hstack([t, 1 - t]))), [floor])


def exact(times):
    return np.column_stack((times, np.maximum(1 - np.asarray(times), 0)))


@pytest.fixture(scope="module")
def path():
    return tv.track(PROBLEM, t, (0.5, 2), t_eval=[0.5, 1.5, 2])


def test_length_and_points(path):
    assert len(path) == 3 and path.success is True
    assert [point.t for point in path] == [0.5, 1.5, 2]
    assert_close([point["x"] for point in reversed(path)], exact([2, 1.5, 0.5]), 1e-8)
    with pytest.warns(UserWarning, match="infeasible"):
        assert not tv.track(cp.Problem(PROBLEM.objective, [x >= t, x <= 1]), t, (0, 2)).success


@pytest.mark.parametrize("method", [None, tv.Central()])
def test_other_times_in_any_order(method):
    path = tv.track(PROBLEM, t, (0.5, 2), t_eval=[0.5, 2], method=method)
    times = [1.9, 0.6, 0.7, 0.8, 1.9, 2]
    other = path(times)
    assert isinstance(other, tv.Path) and list(other.t) == times and other.success
    assert_close(other[x], exact(times), 1e-4)
    assert other.events == path.events and other(1.3).status == cp.OPTIMAL
    assert sum(other.stats.gears.values()) == len(other.rank) == 6 and len(path([])) == 0
    with pytest.raises(ValueError, match="t = 2.5 is outside"):
        path([1, 2.5])


def test_names_indices_and_labels(path):
    assert_close(path["x"], exact(path.t), 1e-8)
    assert "x" in path and "y" not in path
    for key in ("floor", 0, -1):
        assert_close(path.dual(key)[:, 1], [0, 1, 2], 1e-7)
    for attempt, message in (
        (lambda: path["y"], "The names are 'x'"),
        (lambda: path.dual("roof"), "No constraint has the label"),
        (lambda: path.dual(1), "no index"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()
    with pytest.raises(KeyError):
        path(1)["y"]


def test_repeated_names_are_numbered():
    parts = [cp.Variable(name=name) for name in ("a", "a", "a#1")]
    rows = [part >= k * t for k, part in enumerate(parts)]
    point = tv.track(cp.Problem(cp.Minimize(sum(parts[::-1])), rows), t, (1, 2))(2)
    assert_close([point[name] for name in ("a#2", "a#3", "a#1")], [0, 2, 4], 1e-8)
    with pytest.raises(ValueError, match="Several variables are named 'a'"):
        point["a"]


def test_table(path, monkeypatch):
    frame = path.to_frame("x", cp.sum(x).set_label("value"), x[0] * t)
    assert frame.index.name == "λ" and list(frame.index) == list(path.t)
    assert list(frame.columns[:6]) == ["value", "status", "residual", "rank", "x[0]", "x[1]"]
    assert_close(frame["value"], [0, 0.25, 1], 1e-8)
    assert_close(frame.iloc[:, -2:], [[1, 0.25], [1.5, 2.25], [2, 4]], 1e-8)
    assert set(frame["status"]) == {"optimal"} and frame.columns.is_unique
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        path.to_frame()
