import gc
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_tv.api import dropin

from ..checks import assert_close, assert_kkt, grid, reference
from ..models import zoo
from ..models.menagerie import hermitian, symmetric


def cold_solves(problem):
    return problem.solver_stats.extra_stats["ipm_solves"]


@pytest.mark.parametrize("name", zoo.MODELS)
def test_agrees_with_clarabel_along_the_zoo(name):
    model, twin = zoo.MODELS[name](), zoo.MODELS[name]()
    for index, s in enumerate(grid(model, 21)):
        model.t.value = s
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*exponential")
            value = model.problem.solve(method="tv")
        assert (model.problem.status, model.problem.value) == (cp.OPTIMAL, value)
        if index % 4 == 1:
            assert_close(value, reference(twin, s))
    assert_kkt(model.problem)


def drifting_maxcut(n):
    C, X = cp.Parameter((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
    C.value = symmetric(np.random.default_rng(0), n)
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == 1]), C


def test_a_drifting_matrix_is_followed_and_a_new_one_solved():
    (problem, C), rng = drifting_maxcut(50), np.random.default_rng(1)
    problem.solve(method="tv")
    cold = problem.solver_stats.num_iters
    assert cold_solves(problem) == 1 and problem.solver_stats.solver_name == "CVXPY_TV"
    for size in [0.01] * 8 + [3.0] * 4:
        C.value = C.value + size * symmetric(rng, 50)
        value = problem.solve(method="tv")
        assert problem.solver_stats.num_iters <= (cold / 2 if size < 1 else 2 * cold)
        assert size > 1 or cold_solves(problem) == 0
        dual = problem.constraints[0].dual_value
        assert np.linalg.eigvalsh(C.value + np.diag(dual))[0] > -1e-7
        assert_close(value, -dual.sum(), 1e-8)


def test_complex_parameters_and_products_of_parameters():
    rng, X = np.random.default_rng(2), cp.Variable((4, 4), hermitian=True)
    H, gain = cp.Parameter((4, 4), hermitian=True, value=hermitian(rng, 4)), cp.Parameter(value=1.0)
    objective = cp.Minimize(gain * cp.real(cp.trace(H @ H @ X)))
    problem = cp.Problem(objective, [X >> 0, cp.trace(X) == cp.exp(gain)])
    for call in range(4):
        H.value, gain.value = H.value + 0.01 * hermitian(rng, 4), gain.value + 0.01
        expected = gain.value * np.exp(gain.value) * np.linalg.eigvalsh(H.value @ H.value)[0]
        assert_close(problem.solve(method="tv"), expected, 1e-8)
        assert cold_solves(problem) == (call == 0)


def test_infeasible_unbounded_and_rescaled_data():
    low, cost, x = cp.Parameter(), cp.Parameter(), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0] - cost * x[1]), [x >= low, x[0] <= 1])
    for low.value, cost.value, status, value in (
        (0, 1, cp.OPTIMAL, 1),
        (2, 1, cp.INFEASIBLE, -np.inf),
        (0.5, 1, cp.OPTIMAL, 0.5),
        (0.5, -1, cp.UNBOUNDED, np.inf),
        (0.5, 1e7, cp.OPTIMAL, 1 - 5e6),
        (-1e6, 1e-6, cp.OPTIMAL, 2),
    ):
        assert_close(problem.solve(method="tv"), value, 1e-7)
        assert problem.status == status and (x.value is None) == (status != cp.OPTIMAL)


def test_state_is_reset_on_request_and_dies_with_the_problem():
    gc.collect()
    (problem, _), known = drifting_maxcut(5), len(dropin.CACHES)
    for warm_start, cold in ((True, 1), (True, 0), (False, 1)):
        problem.solve(method="tv", warm_start=warm_start)
        assert cold_solves(problem) == cold
    assert len(dropin.CACHES) == known + 1
    assert pickle.loads(pickle.dumps(problem)).value == problem.value
    del problem
    gc.collect()
    assert len(dropin.CACHES) == known


def test_bad_calls_leave_the_last_solution():
    problem, C = drifting_maxcut(4)
    value, data = problem.solve(method="tv"), C.value
    with pytest.raises(TypeError, match="max_itres"):
        problem.solve(method="tv", max_itres=3)
    C.value = None
    with pytest.raises(cp.error.ParameterError):
        problem.solve(method="tv")
    C.save_value(data * np.nan)
    with pytest.raises(ValueError, match="NaN"):
        problem.solve(method="tv")
    C.value = data
    assert problem.value == value == problem.solve(method="tv")
