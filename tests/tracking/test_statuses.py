"""A status is proved, and does not depend on what was solved before."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.tracking.on_face import FaceSearch
from cvxpy_tv.tracking.parametric import ParametricProblem

from ..checks import track
from ..models import awkward, classics

pytestmark = pytest.mark.filterwarnings("ignore:.*not optimal")


@pytest.mark.parametrize(("n", "seed", "backwards"), [(4, 0, False), (4, 1, True), (7, 2, False)])
@pytest.mark.parametrize("build", [awkward.decay_rate_feasibility, awkward.decay_rate_least_trace])
def test_plainly_infeasible_times_are_called_infeasible(build, n, seed, backwards):
    model, times = build(n, seed), np.linspace(0.55, 1, 10)[:: -1 if backwards else 1]
    path = tv.track(model.problem, model.t, times[[0, -1]], t_eval=times)
    assert list(path.status) == list(np.where(times < 0.73, cp.OPTIMAL, cp.INFEASIBLE))


def test_bisecting_a_feasibility_problem_in_a_loop():
    model, low, high = awkward.decay_rate_feasibility(), 0.0, 2.0
    for _ in range(9):
        model.t.value = middle = (low + high) / 2
        model.problem.solve(method="tv")
        assert model.problem.status == (cp.OPTIMAL if middle < 0.73 else cp.INFEASIBLE)
        low, high = (middle, high) if middle < 0.73 else (low, middle)


@pytest.mark.parametrize(
    ("model", "true_time"), [(awkward.decay_rate_least_trace(), 0.73), (classics.disc((0, 2)), 1)]
)
def test_a_status_event_prints_only_true_digits(model, true_time):
    (event,) = (event for event in track(model, 5).events if event.kind == "status")
    printed = str(event).removeprefix("t = ").partition(":")[0]
    decimals = len(printed.partition(".")[2])
    assert abs(float(printed) - true_time) <= 10.0**-decimals
    assert abs(event.t - true_time) < 1e-3


@pytest.mark.parametrize("square", [cp.sum_squares, lambda w: cp.sum(cp.square(w))])
@pytest.mark.parametrize(("is_dense", "weight"), [(False, 1e8), (True, 3e6)])
def test_a_square_far_below_its_data_does_not_blur_the_value(square, is_dense, weight):
    rng, t, x = np.random.default_rng(0), cp.Parameter(), cp.Variable(4)
    G, y = np.eye(4) + is_dense * rng.standard_normal((4, 4)), rng.standard_normal(4)
    problem = cp.Problem(cp.Maximize(-square(x - y) - square(t * G @ x)))
    path = tv.track(problem, t, (1, weight), scale="log", t_eval=np.geomspace(1, weight, 15))
    exact = [y @ np.linalg.solve(np.eye(4) + s**2 * G.T @ G, y) - y @ y for s in path.t]
    assert path.success
    np.testing.assert_allclose(path.value, exact, rtol=2e-8)


def test_the_residual_bounds_the_error_of_a_log_determinant():
    t, X = cp.Parameter(nonneg=True), cp.Variable((10, 10), PSD=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(X) - t * cp.trace(X)))
    path = tv.track(problem, t, (1e5, 1e-5), scale="log")
    exact = -10 * np.log(path.t) - 10
    assert path.success and (abs(path.value - exact) <= 1.01e-8 * (1 + abs(exact))).all()


@pytest.mark.parametrize("size", [0.1, 1.0])
@pytest.mark.parametrize("span", [(1, 0), (0, 1)])
def test_optimal_means_that_the_value_is_right(span, size):
    """The optimum is 0, as a difference of terms of 1e11·size⁴."""
    model = awkward.range_difference_fix(size)
    path = tv.track(model.problem, model.t, span, t_eval=np.linspace(*span, 101))
    optimal = path.status == cp.OPTIMAL
    assert optimal.sum() >= 90 and abs(path.value[optimal]).max() < 1e-3 * size**4


def test_an_offset_that_cancels_hides_no_error():
    t, x = cp.Parameter(), cp.Variable(2)
    cost = cp.sum_squares(x - np.array([1e5, 2e5]) * (1 + t))
    path = tv.track(cp.Problem(cp.Minimize(cost), [cp.sum(x) == 3e5 * (1 + t) + 2]), t, (0, 1))
    assert (abs(path.value - 2)[path.status == cp.OPTIMAL] < 1e-3).all()


def test_remedies_that_keep_failing_are_tried_ever_more_rarely(monkeypatch):
    t, X, searches = cp.Parameter(), cp.Variable((3, 3), PSD=True), []
    problem = cp.Problem(cp.Minimize(t * X[0, 1] + X[1, 2]), [cp.diag(X) == 1])
    monkeypatch.setattr(ParametricProblem, "_status", lambda *_: cp.OPTIMAL_INACCURATE)
    monkeypatch.setattr(FaceSearch, "reduced", lambda *_: searches.append(1))
    with pytest.warns(UserWarning, match="not optimal"):
        tv.track(problem, t, (0.5, 1), t_eval=np.linspace(0.5, 1, 40))
    assert 3 <= len(searches) <= 8
