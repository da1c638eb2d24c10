"""An infeasible problem leaves a Farkas ray in the duals, as after CVXPY's own solve."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints import PSD, SOC, Inequality

import cvxpy_tv as tv
from cvxpy_tv.modeling.delegate.loop import CvxpyLoop
from cvxpy_tv.tracking.cold import ColdSolver

from ...checks import assert_close, clarabel

pytestmark = pytest.mark.filterwarnings("ignore:.*not optimal", "ignore:.*cannot be tracked")


def negative_trace(t):
    X = cp.Variable((3, 3), symmetric=True)
    return cp.Minimize(X[0, 1]), [X >> 0, 1e3 * cp.trace(X) <= -t, X[0, 2] == 5]


def hermitian_correlation(t):
    H = cp.Variable((2, 2), hermitian=True)
    return cp.Maximize(cp.real(H[0, 1])), [H >> 0, cp.diag(H) == 1, H[0, 1] == 2j * t]


def pinned_and_repeated(t):
    x, y = cp.Variable(2), cp.Variable()
    return cp.Minimize(7 * y + x[0]), [y == 3 * t, x >= 1, cp.sum(x) + y <= 4, 2 * x >= 2]


def unstable_lyapunov(t):
    P, A = cp.Variable((2, 2), symmetric=True), np.array([[0.0, 1], [-1, 0]]) + t * np.eye(2)
    return cp.Minimize(cp.trace(P)), [P >> np.eye(2), A.T @ P + P @ A << 0, P << 9 * np.eye(2)]


def matrix_inequality(t):
    y = cp.Variable()
    return cp.Maximize(y), [y * np.diag([1.0, -1, 0]) + np.ones((3, 3)) >> t * np.eye(3)]


def disjoint_balls(t):
    x = cp.Variable(2)
    return cp.Minimize(x[1]), [SOC(cp.Constant(1), x), SOC(cp.Constant(1), x - 3 * t)]


def bounded_atoms(t):
    x = cp.Variable(2)
    return cp.Minimize(cp.sum_squares(x)), [cp.sum_squares(x) <= 100, cp.norm(x - 20 * t) <= 1]


def unbounded_too(t):
    x = cp.Variable(3)
    return cp.Minimize(-x[0]), [x >= 0, x[1] + x[2] <= -t]


READINGS = {
    negative_trace: "primal",
    hermitian_correlation: "primal",
    pinned_and_repeated: "primal",
    unbounded_too: "primal",
    unstable_lyapunov: "dual",
    matrix_inequality: "dual",
    disjoint_balls: "dual",
    bounded_atoms: "dual",
}


def inner(dual, expr):
    total = cp.sum(cp.multiply(np.conj(dual), expr))
    return cp.real(total) if total.is_complex() else total


def least_weighted_violation(problem):
    """The duals lie in the dual cones; return the least sum of the constraints weighted by them.

    That sum is at most zero at a feasible point, so a positive minimum proves that there is none.
    """
    total = 0
    for constraint in problem.constraints:
        dual = constraint.dual_value
        if isinstance(constraint, SOC):
            bound, vector = (np.ravel(part) for part in dual)
            assert np.linalg.norm(vector) <= bound[0] + 1e-7
            total -= inner(bound, constraint.args[0]) + inner(vector, constraint.args[1])
            continue
        assert np.shape(dual) == constraint.shape
        if isinstance(constraint, PSD):
            assert np.linalg.eigvalsh(dual)[0] >= -1e-7
            dual = -dual
        elif isinstance(constraint, Inequality):
            assert np.min(dual) >= -1e-7
            dual = np.maximum(dual, 0)
        total += inner(dual, constraint.expr)
    box = [cp.abs(variable) <= 100 for variable in problem.variables()]
    return clarabel(cp.Problem(cp.Minimize(total), box))


@pytest.mark.parametrize("build", READINGS)
def test_our_ray_proves_infeasibility(build, monkeypatch):
    monkeypatch.setattr(CvxpyLoop, "solve", None)  # CVXPY is not asked
    t = cp.Parameter(value=1.0)
    problem = cp.Problem(*build(t))
    assert tv.canonicalize(problem, t).reading == READINGS[build]

    def check():
        assert problem.status == cp.INFEASIBLE
        assert all(variable.value is None for variable in problem.variables())
        least = least_weighted_violation(problem)
        # The cones inside an atom may add to the contradiction.
        assert least > 1 - 1e-4 and (build is bounded_atoms or least < 1 + 1e-4)

    for solver in (None, cp.SCS):
        problem.solve(method="tv", solver=solver)
        check()
    tv.track(problem, t, (1, 2), t_eval=[2])(2).assign()
    check()


def test_without_a_ray_cvxpy_supplies_one(monkeypatch):
    solve = ColdSolver.__call__
    monkeypatch.setattr(
        ColdSolver, "__call__", lambda *args: (replace(solve(*args)[0], ray=None), None)
    )
    t = cp.Parameter(value=-1e4)  # feasible now, but not at the time of the point
    problem = cp.Problem(*pinned_and_repeated(t))
    tv.track(problem, t, (1, 2), t_eval=[2])(2).assign()
    assert problem.status == cp.INFEASIBLE and least_weighted_violation(problem) > 1e-2


def test_an_exponential_cone_gives_a_ray_too():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [cp.exp(x) <= 1, x >= 1])
    assert problem.solve(method="tv") == np.inf
    assert least_weighted_violation(problem) > 1e-2


def test_an_unbounded_problem_clears_the_duals():
    cost, x = cp.Parameter(value=1.0), cp.Variable()
    problem = cp.Problem(cp.Minimize(cost * x), [bound := x >= 0])
    problem.solve(method="tv")
    assert_close(bound.dual_value, 1)
    cost.value = -1.0
    assert problem.solve(method="tv") == -np.inf and bound.dual_value is None
