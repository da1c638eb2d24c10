"""Data that change after the compile, that hide inside atoms, or that threads share."""

import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_tv as tv


def test_sparse_parameter_changed_in_place():
    t, x = cp.Parameter(), cp.Variable(2)
    D = cp.Parameter((2, 2), diag=True, value=sp.diags_array([1.0, 2.0]).tocsc())
    tracker = tv.Tracker(cp.Problem(cp.Minimize(cp.sum(x)), [D @ x >= 1 + t]), t, 0.0)
    D.value.data *= 2
    assert tracker.advance(0.5).value == pytest.approx(1.125)


def test_a_path_keeps_the_arrays_that_it_was_made_from():
    t, x = cp.Parameter(), cp.Variable(2)
    rate, held, samples = cp.Constant([1.0, 2.0]), cp.Parameter(2, value=[3.0, 4.0]), np.eye(2)
    bound = cp.exp(t * rate) + cp.abs(t * held) + tv.interpolate(t, [0, 1], samples, "linear")
    samples += 5
    path = tv.track(cp.Problem(cp.Minimize(cp.sum(x)), [x >= bound]), t, (0, 1), t_eval=[0, 1])
    rate.value[:] = held.value[:] = 0
    assert path(0.5).value == pytest.approx(np.exp(0.5) + np.exp(1) + 3.5 + 1)
    assert path[held][0].tolist() == [3, 4]


def test_an_index_array_that_is_reused():
    t, x, chosen = cp.Parameter(), cp.Variable(2), np.array([0])
    first = x[chosen] >= t
    chosen[0] = 1
    path = tv.track(cp.Problem(cp.Minimize(cp.sum(x)), [first, x[chosen] >= 2]), t, (0, 1))
    assert path[x][-1] == pytest.approx([1, 2])


def test_functions_that_share_a_buffer():
    t, x, buffer = cp.Parameter(), cp.Variable(1), np.zeros(1)
    first, second = (tv.function(t, lambda s, k=k: np.add(s, k, out=buffer)) for k in (1, 3))
    path = tv.track(cp.Problem(cp.Minimize(x[0]), [x >= cp.abs(second - first)]), t, (0, 1))
    assert path.value == pytest.approx(2)


def in_support_function(y, a):
    x = cp.Variable(1)
    return cp.suppfunc(x, [cp.abs(x) <= 1])(y + a), []


def in_perspective(y, a):
    scale = cp.Variable(nonneg=True)
    return cp.perspective(cp.abs(y[0] + a), scale), [scale == 1]


def as_time_of_a_function(y, a):
    return y[0] + tv.function(a, float), []


@pytest.mark.parametrize("hide", [in_support_function, in_perspective, as_time_of_a_function])
def test_a_hidden_parameter_is_held_and_watched(hide):
    t, a, y = cp.Parameter(), cp.Parameter(value=1.0), cp.Variable(1)
    cost, constraints = hide(y, a)
    problem = cp.Problem(cp.Minimize(cost), [y >= t, *constraints])
    path, tracker = tv.track(problem, t, (0, 1)), tv.Tracker(problem, t, 0.0)
    a.value = 3.0
    assert tracker.advance(0.7).value == pytest.approx(3.7)
    assert path(0.71).value == pytest.approx(1.71)
    a.value = None
    with pytest.raises(cp.error.ParameterError):
        tv.track(problem, t, (0, 1))


@pytest.mark.parametrize("bare", [False, True])
def test_the_caller_sets_a_parameter_while_a_worker_is_in_a_callback(bare):
    t, a, x = cp.Parameter(value=9.0), cp.Parameter(value=1.0), cp.Variable()
    inside, changed = threading.Event(), threading.Event()

    def callback():
        if threading.current_thread() is not threading.main_thread():
            inside.set()
            changed.wait(10)
        return a.value * t.value

    f = cp.CallbackParam(callback) if bare else tv.function(t, lambda s: callback())
    problem = cp.Problem(cp.Minimize(x), [x >= a + f])
    seen = []

    def jobs():
        yield problem, t, (0, 1)
        assert inside.wait(10)
        seen.append(t.value)
        a.value = 2.0
        changed.set()
        yield problem, t, (0, 1)

    with ThreadPoolExecutor(2) as pool:
        paths = tv.track_many(jobs(), pool, t_eval=[1])
    assert [path.value[0] for path in paths] == pytest.approx([2, 4])
    assert seen == [9] and a.value == 2 and type(a) is cp.Parameter
