"""`solve(method="tv")` in loops that build their problem anew."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_tv.api import dropin, recent

from ..checks import assert_close, clarabel

W0, W1 = (M + M.T for M in np.random.default_rng(0).standard_normal((2, 8, 8)))


def eigenvalue(s, n=8):
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace((W0 + s * W1)[:n, :n] @ X)), [cp.trace(X) == 1])


def moving_rows(s):
    """The matrix of its constraint is diagonal at s = 0."""
    X = cp.Variable((8, 8), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(W0 @ X)), [cp.trace((np.eye(8) + s * W1 / 20) @ X) == 1])


def bisection(s):
    X = cp.Variable((8, 8), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace((W0 + s * W1) @ X)), [cp.diag(X) == 1, cp.sum(X) == 0])


def lasso(s):
    x = cp.Variable(8)
    return cp.Problem(cp.Minimize(cp.sum_squares(W0 @ x - W1[0]) + (1 + 5 * s) * cp.norm1(x)))


def entropy(s):
    x = cp.Variable(8)
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(x)) - (1 + s) * W0[0] @ x), [cp.sum(x) == 1])


def cold_solves(problem, **options):
    problem.solve(method="tv", **options)
    return problem.solver_stats.extra_stats["ipm_solves"]


@pytest.mark.parametrize("build", [eigenvalue, moving_rows, bisection, lasso, entropy])
@pytest.mark.usefixtures("warm_starts_only")
def test_only_the_first_problem_is_solved_cold(build):
    problems = [build(s) for s in np.linspace(0, 0.1, 6)]
    counts = [cold_solves(problem) for problem in problems]
    assert counts[0] >= 1 and not any(counts[1:])
    last = problems[-1]
    assert last.status == cp.OPTIMAL
    assert all(np.max(constraint.violation()) < 1e-7 for constraint in last.constraints)
    assert_close(last.objective.value, last.value, 1e-7)
    assert_close(last.value, clarabel(build(0.1)), 1e-5 if build is bisection else 1e-7)


def test_values_and_duals_are_those_of_the_new_data():
    for s in (0.0, 0.1, 0.1, -3.0, 1e6):
        (problem := eigenvalue(s)).solve(method="tv")
        exact = np.linalg.eigvalsh(W0 + s * W1)[0]
        found = [problem.value, -problem.constraints[0].dual_value]
        np.testing.assert_allclose(found, exact, rtol=1e-7)


def test_what_stays_cold():
    assert cold_solves(eigenvalue(0)) == 1
    assert cold_solves(eigenvalue(0.01), warm_start=False) == 1
    assert cold_solves(eigenvalue(0.01, n=7)) == 1
    assert cold_solves(eigenvalue(0.02)) == 0


def test_a_problem_that_started_warm_goes_on_with_its_parameters():
    def build(shift):
        p, x = cp.Parameter(value=1.0), cp.Variable()
        return cp.Problem(cp.Minimize(x), [x >= p + shift, x <= 3]), p

    assert cold_solves(build(0.0)[0]) == 1
    problem, p = build(0.5)
    for p.value in (1.0, 1.2, 2.0):
        assert cold_solves(problem) == 0 and abs(problem.value - p.value - 0.5) < 1e-8
    (infeasible := build(2.5)[0]).solve(method="tv")
    assert infeasible.status == cp.INFEASIBLE and cold_solves(build(1.0)[0]) == 0


@pytest.mark.parametrize("build", [eigenvalue, bisection])
def test_no_object_of_the_user_is_kept(build):
    alive = []
    for s in (0.0, 0.01):
        (problem := build(s)).solve(method="tv")
        parts = [problem, *problem.variables(), *problem.constraints, *problem.constants()]
        alive += [weakref.ref(part) for part in parts]
    del problem, parts
    gc.collect()
    gc.collect()
    assert len(recent.RECENT) == 1 and not any(part() is not None for part in alive)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(recent, "MOST_STRUCTURES", 3)
    for n in range(2, 7):
        cold_solves(eigenvalue(0, n))
    assert len(recent.RECENT) == 3
    assert cold_solves(eigenvalue(0.01, 6)) == 0 and cold_solves(eigenvalue(0.01, 2)) == 1
    monkeypatch.setattr(recent, "MOST_BYTES", 10)
    assert [cold_solves(eigenvalue(s)) for s in (0, 0.01)] == [1, 1]


def test_an_unrelated_problem_of_the_same_size_leaves_no_coefficients_behind():
    def program(A):
        x = cp.Variable(60, nonneg=True)
        return cp.Problem(cp.Minimize(np.arange(1, 61) @ x), [A @ x == A.sum(axis=1)])

    program(np.random.default_rng(0).random((20, 60))).solve(method="tv")
    sparse = program(np.tile(np.eye(20), 3))
    assert_close(sparse.solve(method="tv"), 3 * np.arange(1, 21).sum())
    assert dropin.CACHES[sparse]._prepared.parametric.form.entry_count == 60
