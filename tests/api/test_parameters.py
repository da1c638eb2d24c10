"""Values for other Parameters, and the warning about identical jobs."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_tv as tv

from ..checks import assert_close


def model():
    t, p, x = cp.Parameter(), cp.Parameter(nonneg=True, name="p"), cp.Variable()
    return cp.Problem(cp.Minimize(cp.square(x - t) / 2 + p * cp.abs(x))), t, p, x


@pytest.mark.parametrize("own", [None, 5.0])
def test_given_values_leave_the_parameter_alone(own):
    problem, t, p, x = model()
    p.value = own
    path = tv.track(problem, t, (0, 2), parameters={p: 0.5})
    assert p.value == own and type(p) is cp.Parameter
    assert_close(path[p * x], 0.5 * np.maximum(path.t - 0.5, 0), 1e-8)
    assert_close(path(1).derivative(p * x), 0.5, 1e-7)
    with warnings.catch_warnings(action="error"):
        path(2).assign()
    assert p.value == 0.5 and abs(problem.objective.value - 0.875) < 1e-8


def test_callbacks_exponents_and_sparse_values_see_them():
    t, x = cp.Parameter(), cp.Variable(2)
    gain, exponent = cp.Parameter(value=0.0), cp.Parameter(value=1.0)
    A = cp.Parameter((2, 2), sparsity=([0, 1], [0, 1]))
    target = tv.function(t, lambda s: gain.value * s)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [A @ x >= target + cp.power(t, exponent)])
    scale = sp.coo_array(np.diag([1.0, 2.0]))
    path = tv.track(problem, t, (1, 2), parameters={gain: 3, exponent: 2, A: scale})
    scale.data[:] = 7
    assert_close(path(1.2345).value, 1.5 * (3 * 1.2345 + 1.2345**2), 1e-8)
    assert gain.value == 0


def test_each_job_has_its_own_values():
    problem, t, p, _ = model()
    jobs = [(problem, t, (0, 2), {p: value}) for value in (0.3, 0.9, -1)]
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(UserWarning, match="^Job 2 failed"):
        *paths, failure = tv.track_many(jobs, pool)
    assert_close([path.events[0].t for path in paths], [0.3, 0.9], 1e-7)
    assert "nonnegative" in str(failure) and p.value is None


def test_a_list_that_was_built_by_setting_a_parameter_gets_a_warning():
    problem, t, p, x = model()
    with pytest.warns(UserWarning, match=r"Jobs 0 and 1 are identical, and 1 more.*\{p: value\}"):
        tv.track_many([(problem, t, (0, 1)) for p.value in (1, 2, 3)], t_eval=[0])
    rebuilt = [(cp.Problem(cp.Minimize(x), [x >= p * cp.exp(t)]), t, (0, 1)) for p.value in (1, 2)]
    with pytest.warns(UserWarning, match="identical"):
        tv.track_many(rebuilt, t_eval=[0])
    different = [(cp.Problem(cp.Minimize(x), [x >= cp.exp(k * t)]), t, (0, 1)) for k in (1, 2)]
    with warnings.catch_warnings(action="error"):
        tv.track_many(((problem, t, (0, 1)) for p.value in (1, 2)), t_eval=[0])
        tv.track_many([*different, (problem, t, (0, 1)), (problem, t, (0, 2))], t_eval=[0])


def test_bad_values():
    problem, t, p, x = model()
    for parameters, message in (
        ([(p, 1)], "must be a dict"),
        ({"p": 1}, "must be a cp.Parameter"),
        ({x: 1}, "must be a cp.Parameter"),
        ({p: 1, t: 1}, "holds t"),
        ({p: 1, cp.Parameter(): 1}, "not part of the problem"),
        ({p: [1, 2]}, "value for p"),
        ({p: None}, "is None"),
        ({p: -1}, "nonnegative"),
    ):
        with pytest.raises(ValueError, match=message):
            tv.track(problem, t, (0, 1), parameters=parameters)
        assert p.value is None
