"""Paths with log-determinants, entropies and power cones."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import softmax

import cvxpy_tv as tv

from ..checks import assert_close, assert_kkt, clarabel, grid, reference, times_of, track
from ..models import smooth
from ..models.classics import parts
from ..models.smooth import ENERGIES, NOISE_LEVELS, SMOOTH


def assert_solves(model, path, tol=2e-7):
    assert set(path.status) == {cp.OPTIMAL}
    chosen = slice(None) if model.exact else slice(None, None, len(path.t) // 2)
    assert_close(path.value[chosen], [reference(model, s) for s in path.t[chosen]], tol)


@pytest.mark.parametrize("name", SMOOTH)
def test_every_model_is_followed(name):
    path = track(model := SMOOTH[name](), 21, method=tv.Series())
    assert_solves(model, path)
    assert path.stats.gears["faces"] >= 18


@pytest.mark.parametrize("hermitian", [False, True])
def test_quantum_relative_entropy_is_least_at_the_thermal_state(hermitian):
    path = track(model := smooth.nearest_state(hermitian=hermitian), 5)
    assert_solves(model, path, 1e-5)  # the error of the quadrature


@pytest.mark.parametrize("name", ["gibbs", "complex_lasso_pair", "ellipsoid", "market_impact"])
def test_the_central_path_takes_fewer_iterations_than_cold_solves(name):
    path = track(model := SMOOTH[name](), 21, method=tv.Central())
    assert_solves(model, path)
    assert path.stats.gears["central"] >= 19 and path.stats.factorizations < 21 * 7


@pytest.mark.parametrize("name", ["gibbs", "water_filling", "cobb_douglas"])
def test_the_splitting_passes_the_certificate(name):
    path = track(model := SMOOTH[name](), 11, method=tv.Splitting())
    assert_solves(model, path)
    assert path.stats.gears["splitting"] == 10


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
@pytest.mark.parametrize("name", ["gibbs", "complex_lasso_pair", "ellipsoid", "cobb_douglas"])
def test_a_named_solver_starts_the_path(name, solver):
    path = track(model := SMOOTH[name](), 5, solver=solver)
    assert_solves(model, path)
    assert path.stats.ipm_solves == 1


@pytest.mark.parametrize("name", ["frozen_gibbs", "lasso_pair", "water_filling"])
def test_the_published_method_follows_them_too(name):
    path = track(model := SMOOTH[name](), 5, method=tv.Newton(), tol=1e-4)
    assert_solves(model, path, 1e-3)


@pytest.mark.parametrize("matrix", [False, True])
def test_water_filling(matrix):
    path = track(model := smooth.water_filling(matrix), 30)
    p, budget = parts(model)
    levels = np.array([smooth.water_level(s) for s in path.t])
    assert_close(path[p], (levels[:, None] - NOISE_LEVELS).clip(0), 1e-7)
    assert_close(path.dual(budget), 1 / levels, 1e-7)
    assert [event.subject for event in path.events] == [p] * 3
    assert_close(times_of(path, "active_set"), [0.5, 2.0, 5.75], 1e-7)
    assert_close(path(3.0).derivative(p), [1 / 3, 1 / 3, 1 / 3, 0])
    assert_close(path(3.0).derivative(), 1 / smooth.water_level(3.0))


@pytest.mark.parametrize("span", [(2.0, 0.05), (0.01, 0.5)])
def test_gibbs_distribution(span):
    path = track(model := smooth.gibbs(span), 30)
    p, total = parts(model)
    assert_close(path[p], softmax(-ENERGIES / path.t[:, None], axis=1), 1e-7)
    assert_close(path.dual(total), -path.value - path.t, 1e-7)
    assert not path.events and path.stats.ipm_solves == 1
    exact = softmax(-ENERGIES / 0.3)
    assert_close(path(0.3).derivative(p), exact * (ENERGIES - exact @ ENERGIES) / 0.3**2)
    assert_close(path(0.3).derivative(), exact @ np.log(exact))


@pytest.mark.parametrize("correlation", [0.6, 0.36 + 0.48j])
def test_graphical_lasso_of_two_variables(correlation):
    path = track(model := smooth.lasso_pair(correlation), 30)
    (K,) = model.problem.variables()

    def precision(s):
        shrunk = correlation * max(1 - s / 0.6, 0)
        return np.linalg.inv([[1, shrunk], [np.conj(shrunk), 2]])

    assert_close(path[K], [precision(s) for s in path.t], 1e-7)
    assert_close(times_of(path, "breakpoint"), [0.6], 1e-7)
    assert_close(path(0.3).derivative(K), (precision(0.3 + 1e-5) - precision(0.3 - 1e-5)) / 2e-5)


def test_a_definite_variable_keeps_its_rank_and_costs_no_second_matrix():
    path = track(model := smooth.graphical_lasso(), 5)
    assert set(path.rank) == {6}
    assert {kind for kind, _ in tv.canonicalize(model.problem, model.t).cones} == {
        "nonneg",
        "log_det",
    }


@pytest.mark.parametrize("name", ["ellipsoid", "least_volume", "poisson", "geometric_program"])
def test_duals_satisfy_the_optimality_conditions(name):
    model = SMOOTH[name]()
    path = track(model, 3)
    for s in grid(model, 3):
        path(s).assign()
        assert_kkt(model.problem)


def test_points_join_the_support_of_the_ellipsoid():
    path = track(model := smooth.ellipsoid(), 3)
    (inside,) = model.problem.constraints
    assert len(path.events) > 5
    for event in path.events:
        assert event.subject is inside
        for side, binds in ((-1e-4, event.before), (1e-4, event.after)):
            assert np.array_equal(path(event.t + side).dual(inside) > 1e-9, binds)


def written_cones(x, t):
    X = cp.reshape(x, (2, 3), order="C")
    weights = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])
    bounds = 2 + t * np.arange(6).reshape(2, 3) / 5
    return {
        "exp": cp.ExpCone(X, bounds / 3, bounds + X / 4),
        "scalar_exp": cp.ExpCone(x[0], 1 + x[1], 2 + t),
        "power": cp.PowCone3D(bounds + X / 4, bounds / 3, X, weights),
        "scalar_power": cp.PowCone3D(1 + t, 2 - x[1], x[0], 0.3),
        "means_by_row": cp.PowConeND(bounds - X / 4, x[:2], weights, axis=1),
        "means_by_column": cp.PowConeND((bounds - X / 4).T, x[:2], weights.T),
        "one_mean": cp.PowConeND(bounds[0] - x[3:], x[0], weights[0]),
    }


@pytest.mark.parametrize("name", written_cones(cp.Variable(6), 0))
def test_cones_written_directly_have_the_duals_of_cvxpy(name):
    t, x = cp.Parameter(), cp.Variable(6)
    cone = written_cones(x, t)[name]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - t * np.arange(6, 0, -1))), [cone])
    path = tv.track(problem, t, (0, 1), t_eval=[0.0, 1.0])
    assert {(event.kind, event.subject) for event in path.events} == {("active_set", cone)}
    assert not np.any(path.events[0].before) and np.any(path.events[-1].after)
    t.value = 1.0
    value = clarabel(problem)
    expected = [np.array(piece) for piece in cone.dual_value]
    assert_close(path.value[1], value)
    path(1.0).assign()
    for by_time, stored, piece in zip(path.dual(cone), cone.dual_value, expected, strict=True):
        assert np.shape(stored) == piece.shape
        assert_close([by_time[1], stored], [piece, piece], 2e-3)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_other_units(unit):
    t, p = cp.Parameter(), cp.Variable(4, nonneg=True)
    rate = cp.sum(cp.log(unit * NOISE_LEVELS + p))
    path = tv.track(cp.Problem(cp.Maximize(rate), [cp.sum(p) <= unit * t]), t, (0.1, 8))
    exact = [smooth.water_filling().exact(s) + 4 * np.log(unit) for s in path.t]
    assert set(path.status) == {cp.OPTIMAL} and path.stats.ipm_solves == 1
    assert_close(path.value, exact, 1e-7)
    assert_close(times_of(path, "active_set"), [0.5, 2.0, 5.75], 1e-6)

    units = np.array([unit, 1.0, 1.0]) ** 0.5
    S, K = (
        cp.multiply(np.outer(units, units), np.eye(3) + t * np.fliplr(np.eye(3))),
        cp.Variable((3, 3), PSD=True),
    )
    path = tv.track(cp.Problem(cp.Maximize(cp.log_det(K) - cp.trace(S @ K))), t, (0, 0.9))
    assert set(path.status) == {cp.OPTIMAL} and path.stats.ipm_solves == 1
    assert_close(path.value, -3 - np.log(unit * (1 + path.t) * (1 - path.t**2)), 1e-7)


@pytest.mark.filterwarnings("ignore:.*not optimal")
def test_changes_of_status():
    t, x, X = cp.Parameter(), cp.Variable(), cp.Variable((2, 2), symmetric=True)
    problems = [
        (cp.Problem(cp.Minimize(x), [cp.exp(x) <= t, x >= 0]), 1.0),
        (cp.Problem(cp.Minimize(X[0, 0]), [cp.log_det(X) >= 0, cp.trace(X) <= t]), 2.0),
    ]
    for problem, edge in problems:
        path = tv.track(problem, t, (3, 0.5), t_eval=[3, 2.5, 0.5])
        assert path.status.tolist() == [cp.OPTIMAL, cp.OPTIMAL, cp.INFEASIBLE]
        assert_close(times_of(path, "status"), [edge], 1e-4)
    unbounded = cp.Problem(cp.Minimize(cp.logistic(x) - t * x))
    assert tv.track(unbounded, t, (0.5, 2), t_eval=[0.5, 2]).status[1] == cp.UNBOUNDED


def test_any_dependence_on_time():
    t, x = cp.Parameter(), cp.Variable(2)
    weights = tv.function(t, lambda s: 2 + np.array([np.sin(s), np.cos(s)]))
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x / cp.exp(t)))), [weights @ x <= 2])
    path = tv.track(problem, t, (0, 3))
    assert_close(
        path.value, -np.log((2 + np.sin(path.t)) * (2 + np.cos(path.t))) - 2 * path.t, 1e-7
    )


@pytest.mark.parametrize("name", ["water_filling", "lasso_pair", "cobb_douglas"])
@pytest.mark.usefixtures("warm_starts_only")
def test_the_tracker_and_the_drop_in(name):
    model = SMOOTH[name]()
    tracker = tv.Tracker(model.problem, model.t, model.span[0])
    for s in grid(model, 8):
        model.t.value = s
        exact = model.exact(s)
        assert_close([tracker.advance(s).value, model.problem.solve(method="tv")], exact)
        assert model.problem.solver_stats.solver_name == "CVXPY_TV"
    assert model.problem.solver_stats.extra_stats["ipm_solves"] == 0


def test_worker_processes_and_pickles():
    models = [smooth.lasso_pair(), smooth.cobb_douglas(), smooth.gibbs()]
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        paths = tv.track_many([(m.problem, m.t, m.span) for m in models], pool)
    for model, path in zip(models, paths, strict=True):
        assert_close(pickle.loads(pickle.dumps(path))(0.5).value, model.exact(0.5))


def test_regularity_names_the_cone_that_it_cannot_judge():
    with pytest.raises(ValueError, match="has a log_det cone"):
        track(smooth.lasso_pair(), 2)(0.5).regularity()
