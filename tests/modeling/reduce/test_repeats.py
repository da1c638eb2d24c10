"""Bounds that leave no room between them act as an equation, and keep their own duals."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from tests.checks import assert_close, assert_kkt


@pytest.mark.parametrize("copies", [1, 2])
def test_opposite_bounds(copies):
    t, x = cp.Parameter(), cp.Variable(2)
    lower, upper = cp.sum(x) >= t, 2 * cp.sum(x) <= 2 * t
    repeated = [3 * cp.sum(x) >= 3 * t for _ in range(copies - 1)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [lower, upper, *repeated])
    path = tv.track(problem, t, (-1, 1), t_eval=[-1, -0.5, 0.5, 1])
    assert set(path.status) == {"optimal"} and path.stats.ipm_solves == 1 and not path.events
    assert_close(path.dual(lower), np.maximum(path.t, 0) / copies)
    assert_close(path.dual(upper), np.maximum(-path.t, 0) / 2)
    for s in (-0.5, 0.5):
        point = path(s)
        assert_close(point.derivative(), s)
        assert not point.regularity().holds("A2")
        point.assign()
        assert_kkt(problem)


def test_opposite_bounds_in_a_proof_of_infeasibility():
    x = cp.Variable()
    rows = [x >= 1, x <= 1, x >= 2]
    assert cp.Problem(cp.Minimize(x), rows).solve(method="tv") == np.inf
    weights = np.array([row.dual_value for row in rows])
    assert weights.min() >= 0
    assert_close([weights @ [1, -1, 1], weights @ [1, -1, 2]], [0, 1])


def test_a_symmetric_matrix_under_a_norm_has_a_row_for_each_pair():
    t, X, M = cp.Parameter(), cp.Variable((4, 4), symmetric=True), np.arange(16.0).reshape(4, 4)
    ball = cp.SOC(cp.Constant(1.0), cp.vec(X - t * (M + M.T), order="C"))
    problem = cp.Problem(cp.Minimize(cp.sum(X)), [ball])
    assert ("soc", 11) in tv.canonicalize(problem, t).cones
    path = tv.track(problem, t, (0, 1), t_eval=[1])
    np.testing.assert_allclose(path.value, 2 * M.sum() - 4)
    path(1).assign()
    np.testing.assert_allclose(np.ravel(ball.dual_value[1]), 1, atol=1e-6)
