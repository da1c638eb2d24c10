"""Data of extreme or mixed sizes, and spans far from zero."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ..checks import assert_close, times_of, track
from ..models import classics

C0 = np.array([[1, 0.3, 0], [0.3, 2, 0.5], [0, 0.5, 3]])
C1 = np.array([[2, 0, 1.0], [0, -1, 0], [1, 0, -3]])


def lowest(times):
    return np.linalg.eigvalsh(C0 + np.multiply.outer(times, C1))[:, 0]


def tracked(problem, t, span=(0, 1)):
    path = tv.track(problem, t, span, t_eval=np.linspace(*span, 21))
    assert set(path.status) == {cp.OPTIMAL} and path.stats.ipm_solves <= 3
    return path


@pytest.mark.parametrize("bound", [1e6, 1e14, 1e20])
def test_a_loose_bound_changes_nothing(bound):
    t, y, X = cp.Parameter(), cp.Variable(), cp.Variable((3, 3), PSD=True)
    for problem in (
        cp.Problem(cp.Maximize(y), [C0 + t * C1 >> y * np.eye(3), y >= -bound]),
        cp.Problem(cp.Minimize(cp.trace((C0 + t * C1) @ X)), [cp.trace(X) == 1, X[0, 1] <= bound]),
    ):
        path = tracked(problem, t)
        assert_close(path.value, lowest(path.t), 1e-8)


@pytest.mark.parametrize("start", [2020.0, 1.7e9])
def test_dates_as_times(start):
    model = classics.lowest_eigenvalue(lambda t: C0 + ((t - start) / 60) ** 3 * C1, 3)
    path = tracked(model.problem, model.t, (start, start + 60))
    assert_close(path.value, lowest(((path.t - start) / 60) ** 3), 1e-8)
    assert_close(
        tv.Tracker(model.problem, model.t, start).advance(start + 60).value, path.value[-1]
    )
    knots, samples = start + np.array([0, 20, 60]), C0 + np.multiply.outer([0, 1 / 3, 1], C1)
    model = classics.lowest_eigenvalue(lambda t: tv.interpolate(t, knots, samples), 3)
    assert_close(
        tracked(model.problem, model.t, knots[::2]).value, lowest((path.t - start) / 60), 1e-8
    )


def test_ridge_regression_on_prices():
    rng, t, x = np.random.default_rng(0), cp.Parameter(), cp.Variable(3)
    A = np.c_[np.ones(20), rng.uniform(50, 300, 20), rng.integers(1, 6, 20)]
    b = A @ [5e4, 2e3, 1e4] + 2e4 * rng.standard_normal(20)
    path = tracked(
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.exp(t) * cp.sum_squares(x))),
        t,
        (-2, 3),
    )
    expected = [np.linalg.solve(A.T @ A + np.exp(s) * np.eye(3), A.T @ b) for s in path.t]
    assert_close(path[x], expected, 1e-6)


@pytest.mark.parametrize("budget", [1e-5, 1e6])
def test_a_quadratic_objective_in_any_currency(budget):
    t, x, weights = cp.Parameter(), cp.Variable(3), np.array([1.0, 2, 5])
    spent = cp.sum(x) == budget * (1 + t)
    path = tracked(cp.Problem(cp.Minimize(weights @ cp.square(x)), [spent]), t)
    total = np.sum(1 / weights)
    assert_close(path.value / budget**2, (1 + path.t) ** 2 / total, 1e-7)
    assert_close(path.dual(spent) / budget, -2 * (1 + path.t) / total, 1e-6)


def test_no_optimal_point_is_wrong_where_the_scaling_is_hopeless():
    t, y = cp.Parameter(), cp.Variable()
    with warnings.catch_warnings(action="ignore"):
        path = tv.track(
            cp.Problem(cp.Minimize(1e12 * cp.inv_pos(y)), [y <= 1e12 * (1 + t)]),
            t,
            (0, 1),
            t_eval=[0, 0.5, 1],
        )
    assert (abs(path.value - 1 / (1 + path.t))[path.status == cp.OPTIMAL] < 1e-6).all()


def test_rows_of_a_parameter_may_change_their_units_between_calls():
    rng, x = np.random.default_rng(0), cp.Variable(2)
    A, b, rows = (
        cp.Parameter((4, 2)),
        cp.Parameter(4),
        np.array([[1.0, 0.2], [0.1, 1], [-1, 0], [0, -1]]),
    )
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [A @ x <= b])
    for _ in range(12):
        b.value = 10 ** rng.uniform(-4, 5, 4)
        A.value = b.value[:, None] * rows
        assert_close(problem.solve(method="tv"), np.linalg.solve(rows[:2], [1, 1]).sum(), 1e-7)


def test_a_ray_without_a_feasible_point_is_infeasible():
    t, x = cp.Parameter(), cp.Variable(2)
    with pytest.warns(UserWarning):
        path = tv.track(
            cp.Problem(cp.Maximize(x[0]), [x >= 0.5, x[1] <= t]), t, (0, 1), t_eval=[0, 0.3, 0.7]
        )
    assert list(path.status) == [cp.INFEASIBLE, cp.INFEASIBLE, cp.UNBOUNDED]
    assert_close(times_of(path, "status"), [0.5], 1e-5)


@pytest.mark.parametrize("unit", [1e7, 1e12])
@pytest.mark.parametrize(
    "utility",
    [cp.log, cp.sqrt, lambda x: cp.lambda_min(cp.diag(x) + 0.1)],
    ids=["log", "sqrt", "eig"],
)
def test_a_small_coefficient_that_is_only_a_unit(utility, unit):
    def values(unit):
        t, p = cp.Parameter(), cp.Variable(3, nonneg=True)
        gain = cp.sum(utility(np.array([0.5, 1, 3]) + p / unit))
        return tv.track(cp.Problem(cp.Maximize(gain), [cp.sum(p) <= unit * t]), t, (1, 8))

    path, plain = values(unit), values(1.0)
    assert set(path.status) == {cp.OPTIMAL}
    assert_close(path.value, [plain(s).value for s in path.t], 1e-7)


def test_a_derivative_is_judged_entry_by_entry_and_locally():
    t, x = cp.Parameter(), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 1e7), [x[0] >= t - 1, x >= 0, x[1] >= 1e3 * t])
    path = tv.track(problem, t, (0, 1e6), t_eval=[0.5])
    assert_close([path(s).derivative(x) for s in (0.5, 1.01)], [[0, 1e3], [1, 1e3]])
    path = tv.track(problem, t, (0, 3))
    for expr in (x, None):
        with pytest.raises(ValueError, match="kink"):
            path(1).derivative(expr)


def test_an_infinite_slope_is_no_derivative():
    t, x = cp.Parameter(), cp.Variable()
    with warnings.catch_warnings(action="ignore"):
        path = tv.track(cp.Problem(cp.Maximize(x), [x**2 <= t]), t, (0, 1))
    assert_close(path(0.25).derivative(x), 1)
    with pytest.raises(ValueError, match="Not differentiable"):
        path(0).derivative(x)


def test_stairs_too_fine_to_climb_are_solved():
    model = classics.lowest_eigenvalue(lambda t: C0 + tv.function(t, lambda s: round(s, 4)) * C1, 3)
    path = track(model)
    assert_close(path.value, lowest(path.t), 1e-7)
    assert path.stats.steps < 60
