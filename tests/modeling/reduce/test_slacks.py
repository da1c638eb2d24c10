"""The size of the standard form of absolute values and masked squares."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ...checks import assert_close, assert_kkt, clarabel

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((6, 20)), RNG.standard_normal((6, 6))
TILT = np.triu(np.full((6, 6), 1e-9), 1)


def lasso(t):
    x = cp.Variable(20)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1) + t * cp.norm1(x)))


def masked(t):
    X = cp.Variable((6, 6), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(np.eye(6), X - 1)) + t * cp.sum(X)))


def magnitudes(of):
    def build(t):
        X = cp.Variable((6, 6), PSD=True)
        return cp.Problem(cp.Maximize(cp.trace(B @ X) - t * of(X)), [cp.trace(X) == 1])

    return build


@pytest.mark.parametrize(
    ("build", "equations"),
    [
        (lasso, 7),
        (masked, 7),
        (magnitudes(lambda X: cp.sum(cp.abs(X))), 22),
        (magnitudes(lambda X: cp.norm1(cp.multiply(B + B.T, X) - 0.1)), 22),
        (magnitudes(lambda X: cp.sum(cp.multiply(abs(B), cp.abs(X)))), 22),
        (magnitudes(lambda X: cp.norm1(X - TILT)), 37),
    ],
)
def test_only_the_equations_that_couple_are_left(build, equations):
    problem = build(t := cp.Parameter(nonneg=True))
    form = tv.canonicalize(problem, t)
    assert (form.reading, len(form.at(1.0).b)) == ("primal", equations)
    tv.track(problem, t, (0.1, 0.2))(0.15).assign()
    assert_kkt(problem)
    value, attained = problem.value, problem.objective.value
    assert_close([value, attained], clarabel(problem))
