import cvxpy as cp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import cvxpy_tv as tv

from ..checks import assert_close
from ..models import classics
from ..models.menagerie import hermitian, symmetric

TIMES = np.array([0.0, 0.7, 1.1, 2.0, 3.0])
SAMPLES = np.array([symmetric(np.random.default_rng(k), 3) for k in range(5)])


def test_complex_matrix_function_in_track_and_in_a_plain_solve():
    H0, H1 = (hermitian(np.random.default_rng(k), 3) for k in range(2))
    t, X = cp.Parameter(), cp.Variable((3, 3), hermitian=True)

    def H(s):
        return np.cos(s) * H0 + np.sin(s) * H1

    objective = cp.Minimize(cp.real(cp.trace(tv.function(t, H) @ X)))
    problem = cp.Problem(objective, [X >> 0, cp.trace(X) == 1])
    path = tv.track(problem, t, (0, 3))
    assert path.stats.ipm_solves == 1 and t.value is None
    assert_close(path.value, [np.linalg.eigvalsh(H(s))[0] for s in path.t], 1e-8)
    t.value = 0.4
    assert_close(problem.solve(solver=cp.CLARABEL), path(0.4).value)


def test_signed_scalar_function_scales_a_norm():
    t, x = cp.Parameter(), cp.Variable()
    weight = tv.function(t, lambda s: 1 + np.sin(s), nonneg=True)
    path = tv.track(cp.Problem(cp.Minimize((x - 0.5) ** 2 + weight * cp.abs(x))), t, (0, 6))
    assert_close(path[x], np.maximum(-np.sin(path.t) / 2, 0))


@pytest.mark.parametrize("span", [(0.0, 3.0), (2.5, 0.2)])
@pytest.mark.parametrize("kind", ["cubic", "linear"])
def test_steps_end_on_the_knots(kind, span):
    model = classics.lowest_eigenvalue(lambda t: tv.interpolate(t, TIMES, SAMPLES, kind), 3)
    path = tv.track(model.problem, model.t, span)
    linear = [np.interp(path.t, TIMES, entry) for entry in SAMPLES.reshape(5, 9).T]
    data = CubicSpline(TIMES, SAMPLES)(path.t) if kind == "cubic" else np.transpose(linear)
    assert_close(path.value, np.linalg.eigvalsh(data.reshape(-1, 3, 3))[:, 0], 1e-8)
    assert set(TIMES[1:-1]) <= set(path.t) and path.stats.ipm_solves == 1
    model.t.value = 1.5
    assert_close(model.problem.solve(solver=cp.CLARABEL), path(1.5).value)


@pytest.mark.parametrize(
    ("times", "samples", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "1 follows 2"),
        ([0, 1, 1], [1, 2, 3], "1 is repeated"),
        ([0, 1, 2], [1, 2], "there are 3 times"),
        ([0, 1], [[1, 2], [1]], "one shape"),
        ([0, 1, 2], [1, np.nan, 3], "t = 1 is NaN"),
        ([0, 1], np.ma.array([1, -999], mask=[0, 1]), "masked"),
        ([0], [1], "at least two"),
    ],
)
def test_bad_samples(times, samples, message):
    with pytest.raises(ValueError, match=message):
        tv.interpolate(cp.Parameter(), times, samples)


def test_no_extrapolation():
    model = classics.lowest_eigenvalue(lambda t: tv.interpolate(t, TIMES, SAMPLES), 3)
    model.t.value = 3.5
    for attempt in (
        lambda: tv.track(model.problem, model.t, (0, 3.5)),
        lambda: tv.Tracker(model.problem, model.t, 0).advance(3.5),
        lambda: model.problem.solve(solver=cp.CLARABEL),
    ):
        with pytest.raises(ValueError, match="beyond the samples"):
            attempt()


def test_bad_functions():
    t, x = cp.Parameter(), cp.Variable()
    with pytest.raises(ValueError, match="callable"):
        tv.function(t, 3)
    with pytest.raises(ValueError, match="Set t.value"):
        tv.function(t, lambda s: {}[s])
    for f, message in (
        (lambda s: np.emath.sqrt(0.5 - s), "complex"),
        (lambda s: s if s < 0.5 else [s, s], "shape"),
    ):
        with pytest.raises(ValueError, match=message):
            tv.track(cp.Problem(cp.Minimize(x), [x >= tv.function(t, f)]), t, (0, 1))
