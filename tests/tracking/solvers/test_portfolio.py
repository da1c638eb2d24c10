"""Every solver of the list by itself, and the choice among them."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.api.arguments import checked_options
from cvxpy_tv.api.prepared import for_span
from cvxpy_tv.conic import layout
from cvxpy_tv.conic.cones.sparse import elimination
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.tracking.judge import Judge
from cvxpy_tv.tracking.solvers import portfolio
from cvxpy_tv.tracking.solvers.base import Candidate, Task, ignore
from cvxpy_tv.tracking.solvers.history import History, Iterate
from cvxpy_tv.tracking.span import Span

from ...checks import assert_close, clarabel

TOL = 1e-6


def ring(t, n=30):
    """All weights are negative, so X is all ones."""
    X, shift = cp.Variable((n, n), PSD=True), np.roll(np.eye(n), 1, axis=0)
    weights = -1 - np.random.default_rng(0).random(n)
    cost = cp.trace(weights * shift @ X) + t * cp.trace(shift @ X) / 2
    return cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1])


def eigenvalue(t):
    X, W = cp.Variable((5, 5), PSD=True), np.random.default_rng(0).standard_normal((2, 5, 5))
    return cp.Problem(cp.Minimize(cp.trace((W[0] + t * W[1]) @ X)), [cp.trace(X) == 1])


def smoothing(t, n=400):
    x, y = cp.Variable(n), np.sin(np.arange(n) / 20)
    return cp.Problem(cp.Minimize(cp.norm(x - y) + (1 + t) * cp.norm1(cp.diff(x))))


def cold_solver(problem, t, solver=None):
    return for_span(problem, t, Span(0.0, 1.0), checked_options(None, TOL, solver)).path_solver.cold


def proved_value(cold, solver, s, start):
    """The value of the solver's first claim that passes the certificate, with or without polish."""
    parametric, judge = cold.parametric, Judge(cold.parametric)
    task = Task(s, parametric.at(s), TOL, Budget(parametric.work), ignore, start)
    for claim in solver.run(task):
        assert isinstance(claim, Candidate)
        for point in [
            (claim.partition, claim.point),
            *([claim.faithful()] if claim.faithful else []),
        ]:
            if sample := judge.optimal(s, task.problem, *point):
                return sample.value
    return np.nan


def history_at(cold, s):
    sample, history = cold(s, resume=False)[0], History()
    history.latest = Iterate(sample.partition, sample.point)
    if not sample.form.layout.sparse:
        history.add(s, sample.partition, sample.point)
    return history


@pytest.mark.parametrize("kind", portfolio.SOLVERS)
def test_a_solver_solves_what_it_accepts(kind, monkeypatch):
    def always(blocks, _):
        return [elimination.Elimination(pattern) for pattern, _ in blocks]

    monkeypatch.setattr(layout, "sparse_eliminations", always)
    solved = 0
    for build, has_wide_cliques in [(eigenvalue, 0), (smoothing, 0), (ring, 0), (ring, 1)]:
        if has_wide_cliques:
            monkeypatch.setattr(elimination, "WIDE_CLIQUES", 0)
        problem = build(t := cp.Parameter(nonneg=True, value=0.51))
        cold = cold_solver(problem, t)
        if build is ring:
            problem.variables()[0].value = np.ones((30, 30))
        expected = problem.objective.value if build is ring else clarabel(problem)
        solver = kind(cold.portfolio.blocks)
        for is_warm in filter(solver.accepts, (False, True)):
            start = history_at(cold, 0.5) if is_warm else None
            assert_close(proved_value(cold, solver, 0.51, start), expected, 10 * TOL)
            assert solver.cost(is_warm) > 0 and solver.memory() > 0
            solved += 1
    assert solved


def correlation(t, n):
    M = np.random.default_rng(0).standard_normal((n, n))
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - (1 + t) * (M + M.T) / 4)), [cp.diag(X) == 1])


@pytest.mark.parametrize("named", [None, cp.SCS])
def test_a_problem_is_solved_if_any_solver_fits(named, monkeypatch):
    problem = correlation(t := cp.Parameter(value=0.0), 40)
    schur_bytes = cold_solver(problem, t).parametric.form.memory
    monkeypatch.setattr(portfolio, "available_memory", lambda: schur_bytes / 2)
    path = tv.track(problem, t, (0, 1), t_eval=[0], method=tv.Resolve(solver=named), tol=TOL)
    assert list(path.status) == [cp.OPTIMAL]
    assert_close(path.value, problem.solve(solver=cp.SCS, eps=1e-8), 10 * TOL)


def test_a_named_solver_goes_first_and_the_others_by_cost():
    cold = cold_solver(eigenvalue(t := cp.Parameter()), t, cp.SCS)
    first, *others = cold.portfolio.ranked(is_warm=False)
    costs = [solver.cost(is_warm=False) for solver in others]
    assert isinstance(first, portfolio.NamedSolver) and len(costs) > 1 and costs == sorted(costs)
