"""Every installed solver can be named for a problem that CVXPY would give it."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.api.arguments import checked_options
from cvxpy_tv.api.prepared import for_span
from cvxpy_tv.modeling.delegate import capabilities
from cvxpy_tv.modeling.delegate.named_solver import ExportedPair, NamedSolver
from cvxpy_tv.tracking.span import Span

from ...checks import assert_close

SOLVERS = [cp.CLARABEL, cp.SCS, cp.OSQP, cp.HIGHS, cp.SCIPY, cp.CVXOPT, cp.GLPK, cp.GLPK_MI]
INSTALLED = [solver for solver in SOLVERS if solver in cp.installed_solvers()]
t, u = cp.Parameter(), cp.Variable(2)
# Each has the value 2·t for t from 1 to 2.
LINEAR_PROGRAMS = {
    "bounds alone": [u >= t],
    "equations alone": [u == t],
    "more rows than variables": [u >= t, u <= 5, u[0] - u[1] <= 1, u[0] + 2 * u[1] >= 0],
    "dependent equations": [u >= 0, u[0] == t, u[1] == t, cp.sum(u) == 2 * t],
}


@pytest.mark.parametrize("name", LINEAR_PROGRAMS)
@pytest.mark.parametrize("solver", INSTALLED)
def test_linear_programs(solver, name):
    problem = cp.Problem(cp.Minimize(cp.sum(u)), LINEAR_PROGRAMS[name])
    path = tv.track(problem, t, (1, 2), t_eval=[1, 2], solver=solver)
    assert set(path.status) == {cp.OPTIMAL}
    assert_close(path.value, [2, 4], 1e-8)
    needs_our_help = solver == cp.CVXOPT and name == "dependent equations"
    assert path.stats.ipm_solves == (2 if needs_our_help else 1)


@pytest.mark.parametrize("solver", INSTALLED)
def test_infeasible_and_unbounded_times(solver):
    problem = cp.Problem(cp.Minimize(u[0] + (2 - t) * u[1]), [u >= 0, u[0] <= t])
    with pytest.warns(UserWarning, match="not optimal"):
        path = tv.track(problem, t, (-1, 3), t_eval=[-1, 1, 3], method=tv.Resolve(solver))
    assert list(path.status) == [cp.INFEASIBLE, cp.OPTIMAL, cp.UNBOUNDED]


@pytest.mark.parametrize("solver", [cp.OSQP, cp.HIGHS])
def test_a_quadratic_program_is_tracked_although_its_solver_lacks_our_cones(solver):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - t)), [u <= 1])
    with pytest.warns(UserWarning, match=f"{solver} lacks the cones"):
        path = tv.track(problem, t, (0, 3), t_eval=[0, 2, 3], solver=solver)
    assert_close(path.value, [0, 2, 8], 1e-7)


def test_a_solver_without_duals_solves_the_primal_too(monkeypatch):
    monkeypatch.setattr(ExportedPair, "multipliers", lambda _: None)
    X = cp.Variable((3, 3), hermitian=True)
    cost = cp.real(t * X[0, 1] + 1j * X[1, 2]) + cp.norm(u - 1)
    problem = cp.Problem(cp.Minimize(cost), [X >> 0, cp.diag(X) == 1, u <= 0, u[0] == u[1]])
    parametric = for_span(problem, t, Span(1, 2), checked_options(None, 1e-8, None)).parametric
    snapshot = parametric.at(1.0)
    (answer,) = NamedSolver(cp.CLARABEL, {})(snapshot, 1e-9)
    assert np.abs(snapshot.apply(answer.x) - snapshot.b).max() < 1e-7
    assert_close(snapshot.c @ answer.x, snapshot.b @ answer.y, 1e-7)


@pytest.mark.parametrize("tol", [1e-9, 1e-14])
@pytest.mark.parametrize("eps", [{}, {"eps": 1e-3}])
def test_mosek_takes_our_tolerances_and_its_errors_leave_the_problem_to_us(tol, eps, monkeypatch):
    """MOSEK checks its parameters without a licence, which only `optimize` needs."""
    mosek, seen = pytest.importorskip("mosek"), []

    def optimize(task):
        names = mosek.dparam.intpnt_co_tol_pfeas, mosek.dparam.intpnt_co_tol_dfeas
        seen.append(list(map(task.getdouparam, names)))
        raise mosek.Error(mosek.rescode.err_space, "Out of space.")

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    problem = cp.Problem(cp.Minimize(cp.sum(u)), [u >= t])
    parametric = for_span(problem, t, Span(1, 2), checked_options(None, tol, None)).parametric
    users = {"MSK_DPAR_INTPNT_CO_TOL_DFEAS": 1e-5}
    solver = NamedSolver(cp.MOSEK, {"mosek_params": users, **eps})
    assert solver(parametric.at(1.0), tol / 30).status == cp.SOLVER_ERROR
    assert seen == [[eps.get("eps", max(tol / 30, 1e-14)), 1e-5]]
    assert users == {"MSK_DPAR_INTPNT_CO_TOL_DFEAS": 1e-5}
    monkeypatch.setattr(capabilities, "trial_failure", lambda *_: None)
    path = tv.track(problem, t, (1, 2), t_eval=[1, 2], solver=cp.MOSEK, tol=1e-9)
    assert_close(path.value, [2, 4], 1e-9)
    assert len(seen) > 1
