"""Nonlinear atoms, constraint types and uses of t, against CVXPY's own solve."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ...checks import assert_close, clarabel

rng = np.random.default_rng(0)
t = cp.Parameter(nonneg=True)
A, a, b = rng.standard_normal((3, 3)), rng.standard_normal(3), rng.standard_normal(3)
K = A + 1j * rng.standard_normal((3, 3))
P, Q = A @ A.T + np.eye(3), K @ K.conj().T + np.eye(3)
x, z, weight = cp.Variable(3), cp.Variable(3, complex=True), cp.Parameter(nonneg=True, value=0.4)
u, scale = cp.Variable(3), cp.Variable(nonneg=True)
target, moved = a + t * b, P + cp.diag(x)

TRACKED = """
cp.sum_largest(x - b, 2) + cp.norm(x, 3) + cp.norm_inf(x)
cp.sum(cp.inv_pos(x + 4)) - cp.sum(cp.sqrt(x + 4)) + cp.sum(cp.power(x, 4))
cp.quad_over_lin(x, 1 + t) + cp.sum(cp.huber(x, weight)) + cp.sum(cp.huber(x - b, t))
cp.dotsort(x, t * b) + cp.sum(cp.maximum(x, t)) - cp.min(x) + cp.sum(cp.cummax(x))
cp.lambda_sum_largest(moved, 2) - cp.lambda_min(moved) + cp.matrix_frac(target, moved)
cp.sigma_max(A + cp.diag(x)) + cp.normNuc(t * A - cp.diag(x))
cp.quad_form(x, P) * t + cp.quad_form(target, cp.diag(x)) - cp.harmonic_mean(x + 4)
cp.exp(t) * cp.norm(x) + cp.norm1(x) / (1 + t) + t**3 + cp.log(1 + t) + 2**t
cp.norm1(z - K[0]) + cp.norm(z + x) + cp.norm_inf(z) + cp.sum(cp.abs(z - t * K[1]))
cp.quad_form(z, Q) + cp.sum_squares(K @ z - x) + cp.matrix_frac(z - K[0], Q + cp.diag(x))
cp.lambda_max(Q + cp.diag(x)) + cp.lambda_sum_largest(Q - cp.diag(x), 2)
cp.sigma_max(K + cp.diag(z)) + cp.normNuc(K[:2] - cp.vstack([z, x]))
cp.suppfunc(u, [cp.norm(u) <= 1])(x) + cp.perspective(cp.sum_squares(x) + 1, scale)
cp.transforms.indicator([x >= -0.2, cp.norm(x) <= 1])
cp.log_sum_exp(x) + t**3 - cp.sum(cp.entr(x + 3)) * cp.exp(t) + cp.sum(cp.logistic(A @ x))
cp.sum(cp.exp(x) - cp.log(x + 3) - cp.log1p(x + 2) + cp.xexp(cp.pos(x)))
cp.sum(cp.rel_entr(x + 3, 4 - x) + cp.kl_div(np.arange(3), x + 3) + cp.kl_div(x + 3, 1 + t))
cp.sum(cp.power(x + 3, 1.7, approx=False) + cp.power(x + 3, -0.4, approx=False))
cp.pnorm(x, 2.7, approx=False) - cp.pnorm(x + 3, 0.4, approx=False)
-cp.geo_mean(x + 3, approx=False) - cp.von_neumann_entr(cp.hermitian_wrap(Q + cp.diag(x)))
-cp.log_det(moved) - t * cp.log_det(Q + cp.diag(x)) - cp.log_det(P + A - A.T - cp.diag(x))
cp.perspective(-cp.log_det(moved), scale) + cp.square(scale - 2)
-cp.von_neumann_entr(cp.symmetric_wrap(moved))
"""


def problem_with(penalty, constraints=()):
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target) + penalty), list(constraints))


def assert_agrees(problem, path, time=t):
    assert set(path.status) == {cp.OPTIMAL}
    for time.value, value in zip(path.t, path.value, strict=True):
        assert_close(value, clarabel(problem))


@pytest.mark.parametrize("source", TRACKED.strip().splitlines())
def test_tracked_atoms(source):
    problem = problem_with(eval(source))
    path = tv.track(problem, t, (0.1, 1), t_eval=[0.1, 0.6, 1])
    assert path.stats.steps > 0
    assert_agrees(problem, path)


def test_what_we_cannot_compile_is_solved_at_each_time_with_one_warning():
    t.value = 0.5
    problem = problem_with(0, [bound := x >= -1, cp.PowCone3D(1 + x[0], 2, x[1], t)])
    with pytest.warns(UserWarning, match="exponent that moves") as caught:
        path = tv.track(problem, t, (0.2, 0.8), t_eval=[0.2, 0.5, 0.8], tol=1e-7)
    assert len(caught) == 1 and path.stats.gears["cold"] == 3
    assert_agrees(problem, path)
    assert_close(path[x][-1], x.value, 1e-3)
    assert_close(path.dual(bound)[-1], bound.dual_value, 1e-3)
    assert path(0.25).status == cp.OPTIMAL


@pytest.mark.parametrize("extra", [lambda y: 0, lambda y: cp.exp(y)])
def test_a_function_of_t_is_a_number_and_no_cone(extra):
    s, y = cp.Parameter(), cp.Variable()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = tv.track(cp.Problem(cp.Minimize(y + extra(y)), [y >= s**3]), s, (-2, 1))
    assert_close(path[y], path.t**3)


def test_duals_of_explicit_cones_have_cvxpys_layout():
    X, bounds = cp.Variable((3, 2)), cp.Variable(2)
    constraints = [
        cp.SOC(bounds, X - A[:, :2]),
        cp.SOC(bounds[0] + 1, x),
        cp.NonNeg(X[0] - t),
        cp.Zero(X[1] - x[:2]),
    ]
    problem = problem_with(cp.sum(bounds), constraints)
    point = tv.track(problem, t, (0, 1))(0.8)
    t.value = 0.8
    clarabel(problem)
    expected = [[dual.value for dual in constraint.dual_variables] for constraint in constraints]
    point.assign()
    for constraint, duals in zip(constraints, expected, strict=True):
        asked = point.dual(constraint) if len(duals) > 1 else [point.dual(constraint)]
        for stored, returned, wanted in zip(constraint.dual_variables, asked, duals, strict=True):
            assert np.shape(stored.value) == np.shape(returned) == np.shape(wanted)
            assert_close([stored.value, returned], [wanted, wanted], 1e-3)


def test_bounds_that_move_and_a_negative_semidefinite_variable():
    y, N = cp.Variable(3, bounds=[-t, 2 * t]), cp.Variable((3, 3), NSD=True)
    problem = cp.Problem(cp.Maximize(a @ y + cp.trace(P @ N)), [cp.diag(N) == y - 3])
    assert_agrees(problem, tv.track(problem, t, (0.1, 1), t_eval=[0.1, 1]))


def test_a_sign_that_convexity_relies_on_is_checked():
    s = cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [s**3 * cp.norm(x) <= 1, x >= -5])
    with pytest.raises(cp.error.DCPError, match="changed its sign") as caught:
        tv.track(problem, s, (1, -1))
    assert caught.value.path.t.min() >= 0
