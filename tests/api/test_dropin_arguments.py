"""`solve(method="tv")` takes the calls that `solve()` takes, and hands over what it cannot do."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scs
from cvxpy.error import DGPError, DPPError
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from cvxpy_tv.api import prepared
from cvxpy_tv.conic.sample import without_solution
from cvxpy_tv.modeling import validation
from cvxpy_tv.modeling.delegate import capabilities
from cvxpy_tv.tracking.cold import ColdSolver

from ..checks import assert_close
from ..models.menagerie import symmetric

OURS = "CVXPY_TV"


def lowest_eigenvalue(n=6):
    """A problem whose value is the lowest eigenvalue of the Parameter that comes with it."""
    C, X = cp.Parameter((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
    C.value = symmetric(np.random.default_rng(0), n)
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1]), C


@pytest.mark.parametrize("option", [{"eps": 1e-2}, {"use_quad_obj": False}, {"time_limit": 1}])
def test_an_option_without_a_solver_warns_once(option):
    problem, C = lowest_eigenvalue()
    with pytest.warns(UserWarning, match=f"{min(option)} can have no effect.*deadline=") as caught:
        values = [problem.solve(method="tv", **option) for _ in range(2)]
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_close(values, np.linalg.eigvalsh(C.value)[0], 1e-8)


def projection():
    """A quadratic program with the value 1."""
    u = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(u - np.array([1, 3]))), [u <= 2])


@pytest.mark.parametrize(
    ("args", "keywords"),
    [
        ((), {"solver_verbose": False}),
        ((), {"qcp": True, "enforce_dpp": True, "canon_backend": cp.SCIPY_CANON_BACKEND}),
        ((), {"solver_path": [(cp.SCS, {"eps": 1e-3}), cp.CLARABEL]}),
        ((), {"solver_path": ["NO_SUCH", cp.OSQP, cp.CLARABEL]}),
        (("scs",), {"eps": 1e-1}),
        ((cp.SCS,), {"max_iters": 2}),
        ((cp.CLARABEL,), {"tol_gap_abs": 1e-9, "max_iter": 1}),
        ((cp.CLARABEL, True, False, True, False, False, False, False, True, None, False), {}),
    ],
)
def test_no_argument_costs_accuracy_or_the_warm_start(args, keywords):
    problem, C = lowest_eigenvalue()
    for call in range(2):
        C.value = C.value + 0.01 * symmetric(np.random.default_rng(call), 6)
        with warnings.catch_warnings(action="error"):
            value = problem.solve(*args, method="tv", **keywords)
        assert_close(value, np.linalg.eigvalsh(C.value)[0], 1e-8)
        assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, OURS)
    if len(keywords.get("solver_path", [])) < 3:  # a change of solver starts afresh
        assert problem.solver_stats.extra_stats["ipm_solves"] == 0


def test_options_reach_the_named_solver(monkeypatch):
    calls, run = [], scs.solve

    def recorded(data, cone, **settings):
        if cone.get("s"):  # not the trivial problem on which options are tried
            calls.append(settings)
        return run(data, cone, **settings)

    monkeypatch.setattr(scs, "solve", recorded)
    problem, _ = lowest_eigenvalue()
    problem.solve(method="tv", solver=cp.SCS, eps=1e-4, alpha=1.2)
    problem.solve(method="tv", solver=cp.SCS, max_iters=777, warm_start=False)
    assert (calls[0]["eps_abs"], calls[0]["eps_rel"], calls[0]["alpha"]) == (1e-4, 1e-4, 1.2)
    assert calls[-1]["max_iters"] == 777 and "alpha" not in calls[-1]


@pytest.mark.parametrize(
    "keywords",
    [
        {"max_itres": 3},
        {"solver": cp.SCS, "epsilon": 1e-3},
        {"solver": cp.CLARABEL, "eps": 1e-3},
        {"solver": "NO_SUCH"},
        {"solver": cp.OSQP},
        {"solver": 3},
        {"gp": True},
        {"enforce_dpp": True, "ignore_dpp": True},
    ],
    ids=str,
)
def test_a_wrong_call_raises_what_cvxpy_raises(keywords, monkeypatch):
    monkeypatch.setattr(cp.settings, "DEFAULT_TO_COMMERCIAL_SOLVERS", False)
    problem, _ = lowest_eigenvalue()
    with pytest.raises((TypeError, cp.SolverError, DGPError, DPPError)) as expected:
        problem.solve(**keywords)
    if keywords.get("solver") in (None, cp.SCS, cp.CLARABEL):
        problem.solve(method="tv", solver=keywords.get("solver"))  # the next call needs no solver
    with pytest.raises(expected.type) as raised:
        problem.solve(method="tv", **keywords)
    assert str(raised.value) == str(expected.value)


def test_other_modes_and_constant_problems_go_to_cvxpy_silently():
    class OwnSolver(SCS):
        def name(self):
            return "OWN"

    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    cases = [
        (cp.Problem(cp.Minimize(x * y), [x >= 2, y >= 3]), {"gp": True}, 6),
        (cp.Problem(cp.Minimize(x / y), [x >= 2, y <= 4]), {"qcp": True, "low": 0, "high": 9}, 0.5),
        (cp.Problem(cp.Minimize(x), [x >= 2]), {"solver": OwnSolver()}, 2),
        (cp.Problem(cp.Minimize(cp.square(cp.Parameter(value=3.0)))), {}, 9),
    ]
    for problem, keywords, value in cases:
        with warnings.catch_warnings(record=True) as caught:
            assert_close(problem.solve(method="tv", **keywords), value, 1e-4)
        assert not [warning for warning in caught if "handed" in str(warning.message)]


def assert_handed_over(problem, value, reason, **keywords):
    """CVXPY answers under its solver's name, and only the first call warns."""
    with pytest.warns(UserWarning, match=f"handed the problem to CVXPY.*{reason}") as caught:
        assert_close(problem.solve(method="tv", **keywords), value, 1e-3)
    assert caught[-1].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert_close(problem.solve(method="tv", **keywords), value, 1e-3)
    assert problem.solver_stats.solver_name in cp.installed_solvers()


def test_a_mixed_integer_problem_is_handed_over():
    k = cp.Variable(integer=True)
    assert_handed_over(cp.Problem(cp.Minimize(k), [k >= 1.5]), 2, "mixed-integer")


@pytest.mark.parametrize("solver", [cp.OSQP, cp.HIGHS])
def test_a_solver_of_quadratic_programs_gets_the_quadratic_program(solver):
    assert_handed_over(problem := projection(), 1, "lacks the cones", solver=solver)
    assert problem.solver_stats.solver_name == solver


def test_options_decide_the_accuracy_where_nothing_can_be_tracked():
    p, x = cp.Parameter(value=0.5), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [cp.PowCone3D(1, 4, x, p)])
    assert_handed_over(problem, 2, "exponent", solver=cp.SCS, eps=1e-4)


def test_a_problem_too_large_for_us_is_handed_over(monkeypatch):
    monkeypatch.setattr(validation, "available_memory", lambda: 2**20)
    Y = cp.Variable((20, 20), PSD=True)
    assert_handed_over(cp.Problem(cp.Minimize(cp.sum(Y)), [Y >= 1]), 400, "memory")


def test_a_problem_too_large_for_cvxpy_too_is_refused():
    X = cp.Variable((10**6, 10**6), PSD=True)
    with pytest.raises(cp.SolverError, match="GiB of memory"):
        cp.Problem(cp.Minimize(X[0, 0]), [X >= 0]).solve(method="tv")


def test_a_refusal_of_the_compile_is_handed_over(monkeypatch):
    def refuse(*_, **__):
        raise cp.error.SolverError("The rows differ.")

    monkeypatch.setattr(prepared.Model, "__init__", refuse)
    assert_handed_over(projection(), 1, "The rows differ")


def test_data_that_no_solver_of_ours_answers_are_handed_over(monkeypatch):
    failure = without_solution(1.0, cp.SOLVER_ERROR), None
    monkeypatch.setattr(ColdSolver, "__call__", lambda *_: failure)
    assert_handed_over(projection(), 1, "None of our solvers")


def test_an_infinite_bound_in_a_parameter_is_handed_over_only_while_it_lasts():
    bound, x = cp.Parameter(2, value=[1.0, 2.0]), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= bound, x <= 3])
    assert_close(problem.solve(method="tv"), 3)
    bound.value = np.array([1.0, np.inf])
    assert_handed_over(problem, 4, "not finite")
    bound.value = np.array([1.0, 2.5])
    assert_close(problem.solve(method="tv"), 3.5)
    assert problem.solver_stats.solver_name == OURS


def test_a_default_solver_without_a_licence_is_passed_over(monkeypatch):
    monkeypatch.setattr(capabilities.SOLVER_MAP_CONIC[cp.MOSEK], "is_installed", lambda: True)
    monkeypatch.setattr(capabilities, "INSTALLED_SOLVERS", [cp.MOSEK, *cp.installed_solvers()])
    monkeypatch.setattr(cp.settings, "DEFAULT_TO_COMMERCIAL_SOLVERS", True)
    monkeypatch.setattr(capabilities, "trial_failure", lambda *_: RuntimeError("no licence"))
    assert capabilities.default_solver(projection()) == cp.OSQP
    k = cp.Variable(integer=True)
    assert_handed_over(cp.Problem(cp.Minimize(k), [k >= 1.5]), 2, "mixed-integer")
    monkeypatch.setattr(capabilities, "trial_failure", lambda *_: None)
    assert capabilities.default_solver(projection()) == cp.MOSEK
