import gc
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ..checks import assert_close
from ..models import classics


def rotating(seen):
    def matrix(s):
        seen[:] = min(seen[0], s), max(seen[1], s)
        return np.array([[np.cos(s), np.sin(s)], [np.sin(s), 0]])

    model = classics.lowest_eigenvalue(lambda t: tv.function(t, matrix), 2)
    return model, lambda s: (np.cos(s) - np.sqrt(1 + 3 * np.sin(s) ** 2)) / 2


def cold_solves(tracker):
    return tracker._prepared.path_solver.work.ipm_solves


@pytest.mark.parametrize("method", [tv.Series(), tv.Resolve()])
def test_both_directions_through_rank_changes(method):
    model = classics.cayley()
    tracker = tv.Tracker(model.problem, model.t, -3, method=method)
    for s in (-3, -2.5, -2, -2, -1.99, 1, 2.0001, 1.5, 2, 40, -2.5):
        point = tracker.advance(s)
        assert (point.t, point.status) == (s, cp.OPTIMAL)
        assert_close(point.value, model.exact(s), 1e-7)
    assert model.t.value is None and (cold_solves(tracker) == 1) == isinstance(method, tv.Series)


def test_never_looks_ahead():
    model, exact = rotating(seen := [0.0, 0.0])
    tracker = tv.Tracker(model.problem, model.t, 0)
    for s in np.linspace(0.1, 9, 40):
        point = tracker.advance(s)
        assert_close(point.value, exact(s), 1e-7)
        assert_close(point.derivative(), (exact(s + 1e-6) - exact(s - 1e-6)) / 2e-6, 1e-5)
        assert seen == [0, s]
    assert cold_solves(tracker) == 1


def test_memory_is_flat():
    model, _ = rotating([0.0, 0.0])
    tracker, held = tv.Tracker(model.problem, model.t, 0), []
    tracemalloc.start()
    for call in range(1, 301):
        tracker.advance(call / 100)
        if call % 100 == 0:
            gc.collect()
            sys._clear_type_cache()  # Python's own cache of names is bounded, but fills slowly
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[2] - held[1] < 100 * 40  # a list of floats would take 32 bytes a call


def test_passes_an_infeasible_stretch_with_one_warning():
    model = classics.disc()
    tracker = tv.Tracker(model.problem, model.t, 0)
    with pytest.warns(UserWarning, match="infeasible") as caught:
        for s in (0.5, 1.5, 2, 0.9, 0.8):
            assert_close(tracker.advance(s).value, model.exact(s), 1e-7)
    assert len(caught) == 1


def test_follows_other_parameters_and_survives_bad_input():
    t, level, x = cp.Parameter(nonneg=True), cp.Parameter(value=1.0), cp.Variable()
    tracker = tv.Tracker(cp.Problem(cp.Minimize(x), [x >= level / (2 - t)]), t, 0)
    first = tracker.advance(1)
    level.value = 3.0
    assert_close([tracker.advance(1.5)[x], first[x]], [6, 1])
    for s, message in ((-1, "sign"), (np.nan, "finite"), (2, "not finite")):
        with pytest.raises(ValueError, match=message):
            tracker.advance(s)
    assert_close(tracker.advance(1.9).value, 30)


def test_only_the_first_change_of_a_parameter_compiles(monkeypatch):
    rng = np.random.default_rng(0)
    W = [M + M.T for M in rng.standard_normal((3, 6, 6))]
    t, C, X = cp.Parameter(), cp.Parameter((6, 6), value=W[0]), cp.Variable((6, 6), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace((C + t * W[1]) @ X)), [cp.trace(X) == 1])
    tracker, points = tv.Tracker(problem, t, 0.0), []
    for k in range(1, 8):
        C.value = W[0] + 0.02 * k * W[2]
        points.append((tracker.advance(0.01 * k), C.value + 0.01 * k * W[1]))
        monkeypatch.setattr(tv.Tracker, "_compile", None)
    assert cold_solves(tracker) == 0  # even that one starts from the last solution
    for point, cost in points:
        values, vectors = np.linalg.eigh(cost)
        assert_close(point.value, values[0])
        assert_close(point[X], np.outer(vectors[:, 0], vectors[:, 0]))
