"""Unusual atoms, and problems that only CVXPY can compile and that it solves at each time."""

import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxpy_tv as tv

from ...checks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be tracked", "ignore:.*not optimal")
TIMES = np.array([1.0, 1.5, 2.0])


def untrackable():
    """A constraint that changes no optimum, and that our compiler cannot read."""
    return cp.PowCone3D(1, 1, cp.Variable(), cp.CallbackParam(lambda: 0.5))


@pytest.mark.parametrize("is_dpp", [True, False])
def test_complex_values_and_duals_belong_to_their_own_time(is_dpp):
    t, H = cp.Parameter(), cp.Variable((2, 2), hermitian=True)
    C = np.array([[2, 1j], [-1j, 2]])
    weighted = t**2 * H if is_dpp else t * (t * H)
    budget = cp.real(cp.trace(C @ weighted)) <= 1
    problem = cp.Problem(cp.Maximize(cp.log_det(H)), [budget, untrackable()])
    path = tv.track(problem, t, (1, 2), t_eval=TIMES)
    assert_close(path[H], np.linalg.inv(C) / (2 * TIMES[:, None, None] ** 2), 1e-4)
    assert_close(path.dual(budget), 2, 1e-3)


def inner_minimum(x, bound):
    inner = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(inner), [inner >= bound - x]), [inner], [x])


def support(x, bound):
    y = cp.Variable()
    return cp.suppfunc(y, [y == 1])(bound - x)


# Each is bound − x, written with an atom that holds more than expressions.
WRAPPERS = {
    "partial_optimize": inner_minimum,
    "indicator": lambda x, bound: bound - x + indicator([x >= bound - 100]),
    "suppfunc": support,
}


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parametrize("name", WRAPPERS)
def test_parameters_inside_unusual_atoms(name, power):
    t, x = cp.Parameter(), cp.Variable()
    bound = t**power if power > 1 else t
    problem = cp.Problem(cp.Minimize(WRAPPERS[name](x, bound) + cp.exp(x) + 0 * t))
    path = tv.track(problem, t, (-2, -1), t_eval=-TIMES[::-1])
    assert_close(path.value, path.t**power + 1)


def test_partial_optimize_with_a_parameter_in_solve():
    t, x = cp.Parameter(value=2.0), cp.Variable()
    problem = cp.Problem(cp.Minimize(inner_minimum(x, t) + 2 * x), [x >= 1])
    assert_close(problem.solve(method="tv"), 3)
    assert problem.solver_stats.solver_name == "CVXPY_TV"


def test_a_parameter_in_a_perspective_is_not_frozen():
    t, x, scale = cp.Parameter(), cp.Variable(), cp.Variable(nonneg=True)
    cost = cp.perspective(cp.exp(x + t), scale)
    problem = cp.Problem(cp.Minimize(cost), [x == 0, scale == 2])
    assert_close(tv.track(problem, t, (1, 2), t_eval=TIMES).value, 2 * np.exp(TIMES))
    for t.value in TIMES:
        assert_close(problem.solve(method="tv"), 2 * np.exp(t.value))


def test_no_worker_writes_into_a_parameter_that_the_caller_is_setting():
    t, a, x = cp.Parameter(), cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= a + t, untrackable()])

    def jobs():
        for k in range(20):
            a.value = float(k)
            time.sleep(1e-3)  # a worker would run now
            yield problem, t, (0, 1)

    with ThreadPoolExecutor(2) as pool:
        paths = tv.track_many(jobs(), pool, t_eval=[0, 1])
    assert_close([path.value[0] for path in paths], range(20))
