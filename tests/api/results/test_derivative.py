import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ...checks import assert_close, track
from ...models import classics, zoo


@pytest.mark.parametrize("s", [-3, -1.3, 0.6, 2.5])
def test_cayley(s):
    point = track(model := classics.cayley())(s)
    X, inner = classics.parts(model)[0], abs(s) < 2
    assert_close(
        point.derivative(X), inner * np.array([[0, -0.5, -0.5], [-0.5, 0, s], [-0.5, s, 0]])
    )
    assert_close(point.derivative(model.problem.objective), -s if inner else -2 * np.sign(s))
    assert_close(point.derivative(cp.exp(model.t) * X[0, 0] + model.t**2), np.exp(s) + 2 * s)


@pytest.mark.parametrize("method", [tv.Series(), tv.Newton(), tv.Resolve()])
@pytest.mark.parametrize(
    "name", ["hinf_oscillator", "lqr_control_weight", "helstrom_measurement", "shrink_to_zero"]
)
def test_the_optimal_value(name, method):
    model = zoo.MODELS[name]()
    s = np.interp(0.55, (0, 1), model.span)
    path = tv.track(model.problem, model.t, (s - 0.01, s + 0.01), t_eval=[s], method=method)
    assert_close(path(s).derivative(), (model.exact(s + 1e-5) - model.exact(s - 1e-5)) / 2e-5)


def test_a_complex_expression():
    t, X = cp.Parameter(), cp.Variable((2, 2), hermitian=True)
    problem = cp.Problem(
        cp.Minimize(cp.real(X[1, 1])), [X >> 0, X[0, 0] == 1, X[0, 1] == (1 + 2j) * t]
    )
    point = tv.track(problem, t, (0.5, 1))(0.7)
    assert_close(point.derivative(X), [[0, 1 + 2j], [1 - 2j, 7]])
    assert_close(point.derivative(1j * t * X[0, 1]), 1.4j * (1 + 2j))


def test_says_where_there_is_none():
    path = track(model := classics.cayley())
    X = classics.parts(model)[0]
    with pytest.raises(ValueError, match="Not differentiable.*kink"):
        path(2).derivative(X)
    assert_close(path(2).derivative(), -2)  # the value is smoother than the optimum
    with pytest.raises(ValueError, match="Not differentiable.*kink"):
        path(1).derivative(cp.abs(X[0, 1] + 0.5))
    path = track(model := zoo.eigenvalue_crossing())
    with pytest.raises(ValueError, match="Not differentiable.*jumps"):
        path(0.4).derivative(classics.parts(model)[0])
    with pytest.raises(ValueError, match="Not differentiable.*kink"):
        path(0.75).derivative()


def test_a_kink_in_the_data():
    t, x = cp.Parameter(), cp.Variable()
    path = tv.track(cp.Problem(cp.Minimize(x), [x >= cp.abs(t)]), t, (-1, 2))
    assert_close([path(s).derivative(x) for s in (-1, -1e-3, 1e-3, 2)], [-1, -1, 1, 1])
    with pytest.raises(ValueError, match="kink"):
        path(0).derivative(x)


# Each is affine by the DCP rules, and has the slope 2 where x = (2t, 2t) and s = t.
NONLINEAR_ATOMS = {
    "first power": lambda x, s: x**1,
    "exact first power": lambda x, s: cp.power(x**1, 1, approx=False),
    "zeroth power": lambda x, s: cp.square(x) ** 0 + x,
    "zero factor": lambda x, s: 0 * cp.norm(x) + x,
    "zero quadratic form": lambda x, s: cp.quad_form(x, np.zeros((2, 2))) + x,
    "mean with one weight": lambda x, s: cp.geo_mean(x, [0, 1]),
    "mean of one entry": lambda x, s: cp.geo_mean(x[:1], approx=False),
    "perspective": lambda x, s: cp.perspective(3 * x[0] - 4, s),
}


@pytest.mark.parametrize("name", NONLINEAR_ATOMS)
def test_nonlinear_atoms_in_an_affine_expression(name):
    t, x, s = cp.Parameter(), cp.Variable(2), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x) + s), [x >= 2 * t, s >= t])
    expr = NONLINEAR_ATOMS[name](x, s)
    assert_close(tv.track(problem, t, (0.5, 1))(0.7).derivative(expr), np.full(expr.shape, 2.0))
