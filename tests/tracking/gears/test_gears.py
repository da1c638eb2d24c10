"""Each warm gear by itself, against closed forms and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.conic.cones import ConeProduct, Linear
from cvxpy_tv.conic.solvers import descent
from cvxpy_tv.tracking.solvers.history import History

from ...checks import assert_close, assert_kkt, reference, times_of, track
from ...models import classics, hard, zoo

MODELS = [
    hard.robust_pca,
    hard.sparse_pca,
    hard.worst_case_descent,
    classics.operator_moves,
    zoo.MODELS["helstrom_measurement"],
    zoo.MODELS["economic_dispatch_lp"],
]


def assert_optimal(model, path):
    assert set(path.status) == {cp.OPTIMAL} and path.residual.max() <= 1e-8
    assert_close(path.value[::10], [reference(model, s) for s in path.t[::10]])


@pytest.mark.parametrize("build", MODELS)
def test_the_central_path_takes_few_iterations_a_point(build):
    path = track(model := build(), 51, method=tv.Central())
    assert_optimal(model, path)
    assert path.stats.steps == 0 and path.stats.gears["central"] >= 48
    assert path.stats.factorizations <= 7 * 51
    path(path.t[20]).assign()
    assert_kkt(model.problem)


def test_a_smooth_path_is_predicted_so_well_that_two_iterations_do():
    stats = track(classics.maxcut(20), 201, method=tv.Central()).stats
    assert stats.gears == {"faces": 0, "central": 200, "splitting": 0, "scs": 0, "cold": 1}
    assert stats.factorizations <= 2.5 * 201


def test_a_descent_recovers_from_a_prediction_across_a_jump(monkeypatch):
    model = hard.network_flow()
    path = track(model, method=tv.Central())
    assert_optimal(model, path)
    monkeypatch.setattr(descent, "BLOCKED_STEP", 0.0)
    stubborn = track(model, method=tv.Central()).stats
    assert path.stats.ipm_solves <= stubborn.ipm_solves
    assert path.stats.factorizations < 0.95 * stubborn.factorizations


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_the_central_path_keeps_to_the_tolerance(tol):
    path = track(model := classics.cayley(), 41, method=tv.Central(), tol=tol)
    assert set(path.status) == {cp.OPTIMAL} and path.residual.max() <= tol
    assert_close(path.value, [model.exact(s) for s in path.t], 3 * tol)


def test_the_central_path_passes_times_without_a_solution():
    t, x = cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [cp.square(x) <= t**2 - 1])
    path = tv.track(problem, t, (-2, 2), t_eval=np.linspace(-2, 2, 20), method=tv.Central())
    feasible = abs(path.t) > 1
    assert list(path.status) == [cp.OPTIMAL if one else cp.INFEASIBLE for one in feasible]
    assert_close(path.value[feasible], -np.sqrt(path.t[feasible] ** 2 - 1))
    assert_close(times_of(path, "status"), [-1, 1], 1e-5)


def test_the_central_path_serves_a_tracker():
    model = hard.worst_case_descent()
    tracker = tv.Tracker(model.problem, model.t, 1.0, method=tv.Central())
    for s in (1.01, 1.02, 1.03, 0.4, 0.4, 1.9, 1.89):
        assert_close(tracker.advance(s).value, model.exact(s), 1e-7)
    assert tracker._prepared.path_solver.work.ipm_solves == 1


def test_predictions_are_the_polynomials_through_the_nearest_solutions():
    cones, history = ConeProduct([Linear(1, 0)]), History()
    for t in (0.0, 0.3, 0.3, 1.0, 1.5):
        history.add(t, *cones.whole(np.array([t**2]), np.array([t**3])))
    x, y = np.transpose([np.concatenate(pair) for pair in history.predictions(2.0)])
    assert_close(y, [2.25, 3.5, 4, 4], 1e-12)
    assert_close(x[[0, -1]], [1.5**3, 8], 1e-12)
