import importlib.util
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DCPError, ParameterError, SolverError

import cvxpy_tv as tv
from cvxpy_tv.conic import form
from cvxpy_tv.modeling import validation
from cvxpy_tv.tracking.solvers import portfolio

from ..checks import assert_close
from ..models import classics

t, x, positive = cp.Parameter(), cp.Variable(2), cp.Parameter(nonneg=True)
BOX = [x >= 0, x <= 1]


def minimum(expr, constraints=BOX):
    return cp.Problem(cp.Minimize(expr), constraints)


GOOD = {"problem": minimum(t * cp.sum(x)), "t": t, "t_span": (0, 1)}
REFUSED = [
    ({"problem": minimum(t * cp.norm(x))}, DCPError, "nonneg=True"),
    ({"problem": minimum(t * cp.Variable(boolean=True))}, SolverError, "mixed-integer"),
    ({"problem": minimum(cp.sum(x))}, ValueError, "Nothing in the problem depends"),
    ({"problem": minimum(cp.CallbackParam(lambda: 1.0) * x[0])}, ValueError, "Nothing in"),
    ({"problem": minimum(t * x[0] + cp.Parameter(name="gain"))}, ParameterError, "gain"),
    ({"problem": minimum(t * x[0] + np.array([np.nan, 1]) @ x)}, ValueError, "NaN"),
    ({"problem": minimum(t * x[0] + cp.exp(x[0]) + np.nan * x[1])}, ValueError, "NaN"),
    ({"problem": minimum(t * x[0], [x == np.inf])}, ValueError, "Inf"),
    ({"problem": minimum(x[0] / t)}, ValueError, "not finite at t = 0"),
    ({"problem": minimum(t, [])}, ValueError, "no variables"),
    ({"problem": "problem"}, ValueError, "cp.Problem"),
    ({"t": x}, ValueError, "must be a cp.Parameter"),
    ({"t": cp.Parameter(2)}, ValueError, "real scalar"),
    ({"t": cp.Parameter(complex=True)}, ValueError, "real scalar"),
    ({"t_span": (0, np.inf)}, ValueError, "finite"),
    ({"t_span": (np.nan, 1)}, ValueError, "finite"),
    ({"t_span": 1}, ValueError, "pair"),
    ({"problem": minimum(positive * x[0]), "t": positive, "t_span": (1, -1)}, ValueError, "sign"),
    ({"t_eval": [0, 2]}, ValueError, "outside"),
    ({"t_eval": [np.nan]}, ValueError, "outside"),
    ({"t_eval": [1, 0]}, ValueError, "sorted"),
    ({"t_eval": 5}, ValueError, "vector"),
    ({"tol": 0}, ValueError, "tol"),
    ({"tol": np.nan}, ValueError, "tol"),
    ({"tol": "tight"}, ValueError, "tol"),
    ({"method": "newton"}, ValueError, "tv.Newton()"),
    ({"solver": "NO_SUCH"}, SolverError, "not installed"),
    ({"method": tv.Resolve("NO_SUCH")}, SolverError, "not installed"),
    ({"problem": minimum(t * x[0] + cp.norm(x)), "solver": cp.SCIPY}, SolverError, "cones"),
]


@pytest.mark.parametrize(("change", "kind", "message"), REFUSED)
def test_refusal(change, kind, message):
    with pytest.raises(kind, match=message):
        tv.track(**{**GOOD, **change})
    assert t.value is None and x.value is None


def test_a_problem_is_refused_only_if_no_solver_fits(monkeypatch):
    Y = cp.Variable((40, 40), PSD=True)
    problem = minimum(cp.trace(Y) - t * cp.sum(Y) / 20, [Y <= 1])
    for module in (validation, portfolio, form):
        monkeypatch.setattr(module, "available_memory", lambda: 2**23)
    path = tv.track(problem, t, (0, 1), t_eval=[0, 1])
    assert path.success and path.stats.factorizations == 0
    np.testing.assert_allclose(path.value, [0, -40], atol=1e-6)
    for module in (validation, portfolio):
        monkeypatch.setattr(module, "available_memory", lambda: 2**19)
    with pytest.raises(SolverError, match=r"needs about [\d,.]+ GiB.* is .* <= 1.0, with 40 × 40"):
        tv.track(problem, t, (0, 1))


@pytest.mark.skipif(not importlib.util.find_spec("mosek"), reason="MOSEK is not installed")
def test_mosek_without_a_licence(monkeypatch):
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", "no-such-file")
    assert tv.track(**GOOD).status[0] == cp.OPTIMAL
    with pytest.raises(SolverError, match="MOSEK is installed but does not run"):
        tv.track(**GOOD, solver=cp.MOSEK)


@pytest.mark.parametrize("method", [tv.Series(), tv.Resolve(), tv.Newton(0.02, adaptive=False)])
@pytest.mark.parametrize(("failure", "reached"), [(RuntimeError, 0.6), (KeyboardInterrupt, 0.4)])
def test_a_failing_callback_loses_nothing(failure, reached, method):
    def cost():
        if s.value > 0.605:
            raise failure
        return np.array([[0, 0.1], [0.1, s.value]])

    s = cp.Parameter(value=0.125)
    model = classics.lowest_eigenvalue(lambda _: cp.CallbackParam(cost, (2, 2)), 2, t=s)
    with pytest.raises(failure) as caught:
        tv.track(model.problem, s, (0, 1), t_eval=np.linspace(0, 1, 51), method=method, tol=1e-2)
    path, X = caught.value.path, classics.parts(model)[0]
    assert reached <= path.t[-1] <= 0.605 and "optimal" in repr(path)
    assert_close(path.value, (path.t - np.sqrt(path.t**2 + 0.04)) / 2, 1e-2)
    assert_close(np.trace(path(0.111)[X]), 1, 1e-2)
    assert s.value == 0.125 and X.value is None and model.problem.status is None


def test_a_pole():
    y = cp.Variable()
    problem = minimum(y, [y >= 1 / (t - 0.5)])
    with pytest.raises(ValueError, match="not finite at t = 0.5") as caught:
        tv.track(problem, t, (0, 1), t_eval=np.linspace(0, 1, 11))
    assert_close(caught.value.path.value, 1 / (np.arange(5) / 10 - 0.5))
    path = tv.track(problem, t, (0, 1), t_eval=np.linspace(0, 1, 10))
    assert_close(path.value, 1 / (path.t - 0.5))


def test_ctrl_c_at_any_moment_carries_the_points_that_were_finished():
    problem, times = minimum(cp.norm1(x - t) + cp.sum_squares(x), []), np.linspace(0, 1, 5)

    def run(interrupted_call):
        calls, has_point = 0, False

        def count(frame, event, _):
            nonlocal calls, has_point
            is_ours = event == "call" and "cvxpy_tv" in frame.f_code.co_filename
            has_point |= is_ours and frame.f_code.co_name == "_report"
            calls += is_ours and has_point
            if is_ours and calls == interrupted_call:
                raise KeyboardInterrupt

        sys.setprofile(count)
        try:
            tv.track(problem, t, (0, 1), t_eval=times)
        finally:
            sys.setprofile(None)
        return calls

    total, lengths = run(-1), set()
    for call in [*range(2, total, total // 25), *range(total - 12, total + 1)]:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(call)
        path = caught.value.path
        assert list(path.t) == list(times[: len(path)]) and set(path.status) <= {cp.OPTIMAL}
        lengths.add(len(path))
    assert {1, 5} <= lengths
