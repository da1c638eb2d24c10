"""Problems without a Slater point, against closed forms."""

import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.conic.facial.exposing import exposed_face

from ..checks import assert_close, clarabel, track
from ..models import awkward, classics, hard

TRACKED = {
    "variable": hard.on_a_plane,
    "inequality": partial(hard.on_a_plane, lmi=True),
    "hermitian": partial(hard.on_a_plane, hermitian=True),
    "moving variable": partial(hard.on_a_plane, turning=2.0),
    "moving inequality": partial(hard.on_a_plane, lmi=True, turning=2.0),
    "moving hermitian": partial(hard.on_a_plane, turning=2.0, hermitian=True),
    "zero in an inequality": partial(hard.zero_corner, lmi=True),
    "zero in a multiplier": partial(hard.zero_corner, lmi=False),
    "second-order cone": hard.tangent_disc,
    "discrimination": awkward.unambiguous_discrimination,
}


def assert_exact(model, path):
    assert set(path.status) == {cp.OPTIMAL}
    assert_close(path.value, [model.exact(s) for s in path.t], 3e-8)
    assert_close(path[model.problem.objective], path.value, 1e-7)


@pytest.mark.parametrize("method", [None, tv.Series(), tv.Central(), tv.Resolve()], ids=repr)
@pytest.mark.parametrize("name", TRACKED)
def test_every_point_is_optimal(name, method):
    path = track(model := TRACKED[name](), 11, method=method)
    assert_exact(model, path)
    if method == tv.Series():
        assert path.stats.gears["faces"] >= 8


@pytest.mark.parametrize("name", TRACKED)
def test_points_are_feasible_and_duals_nearly_so(name):
    model = TRACKED[name]()
    path, s = track(model, 3), np.dot(model.span, [0.7, 0.3])
    (point := path(s)).assign()
    for constraint in model.problem.constraints:
        size = 1 + np.abs(constraint.expr.value).max()
        assert np.max(constraint.violation()) <= 2e-8 + 1e-13 * size
        if isinstance(constraint, cp.constraints.PSD):
            values = np.linalg.eigvalsh(constraint.dual_value)
            assert values[0] >= -2e-8 - 1e-13 * values[-1]
    slope = (model.exact(s + 1e-5) - model.exact(s - 1e-5)) / 2e-5
    assert_close(point.derivative(), slope, 1e-5)


@pytest.mark.parametrize("turning", [0.0, 2.0])
def test_ranks_duals_and_factors_are_those_of_the_written_problem(turning):
    model = hard.on_a_plane(turning=turning)
    path, (X,), (_, unit, _) = (
        track(model, 5),
        model.problem.variables(),
        model.problem.constraints,
    )
    assert list(path.rank) == [1] * 5 and not path.events
    assert_close(-path.dual(unit), path.value, 1e-8)
    Y = path(0.2).factor(X)
    assert Y.shape == (5, 1)
    assert_close(Y @ Y.T, path(0.2)[X], 1e-8)
    assert not path(0.2).regularity().holds("primal feasibility")
    assert list(track(hard.on_a_plane(lmi=True, turning=turning), 5).rank) == [4] * 5


def test_bisection_agrees_with_the_problem_written_on_its_face():
    model = hard.bisection()
    path, (W0, W1) = track(model, 21), classics.maxcut_weights(16, 0)
    V, Y = np.eye(16, 15) - np.eye(16, 15, -1), cp.Variable((15, 15), PSD=True)
    for k in (0, 7, 20):
        gain = cp.trace(V.T @ (W0 + path.t[k] * W1) @ V @ Y)
        assert_close(
            path.value[k], clarabel(cp.Problem(cp.Maximize(gain), [cp.diag(V @ Y @ V.T) == 1]))
        )
    assert set(path.status) == {cp.OPTIMAL} and path.stats.gears["faces"] == 20


@pytest.mark.parametrize("build", [hard.fidelity_with_a_turning_state, hard.twice_confined])
def test_faces_that_must_be_found_at_each_time(build):
    path = track(model := build(), 5)
    assert_exact(model, path)
    s = np.mean(model.span)
    assert_close(path(s).derivative(), (model.exact(s + 1e-5) - model.exact(s - 1e-5)) / 2e-5, 1e-4)


def test_a_face_that_holds_only_for_a_while_confines_nothing_afterwards():
    t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Maximize(X[0, 1]), [X[0, 0] == cp.pos(t - 0.5), X[1, 1] == 1])
    path = tv.track(problem, t, (0, 1), t_eval=np.linspace(0, 1, 10))
    assert set(path.status) == {cp.OPTIMAL}
    assert_close(path.value, np.sqrt((path.t - 0.5).clip(0)), 3e-8)
    assert list(path.rank) == [1] * 10


@pytest.mark.parametrize("room", [1e-3, 1e-6, 1e-9])
def test_a_thin_interior_is_no_face(room):
    t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Maximize(t * X[0, 1]), [cp.sum(X) == room, cp.trace(X) == 1])
    parametric = tv.Tracker(problem, t, 1.0)._prepared.parametric
    assert exposed_face(parametric.at(1.0), WorkCounts()) is None


@pytest.mark.parametrize("name", ["variable", "moving variable", "moving inequality"])
def test_the_tracker_and_the_drop_in_reduce_too(name):
    model = TRACKED[name]()
    tracker = tv.Tracker(model.problem, model.t, 0.1)
    for model.t.value in (0.11, 0.12, 0.13, 0.5, 0.3):
        exact, point = model.exact(model.t.value), tracker.advance(model.t.value)
        assert_close([point.value, model.problem.solve(method="tv")], exact, 3e-8)
        assert point.status == model.problem.status == cp.OPTIMAL
        assert_close(model.problem.objective.value, exact, 1e-7)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_workers_reduce_to_a_face_too(pool):
    models = [hard.on_a_plane(), hard.on_a_plane(turning=2.0)]
    with pool(1) as executor:
        paths = tv.track_many([(m.problem, m.t, m.span) for m in models], executor)
    for model, path in zip(models, paths, strict=True):
        assert_exact(model, path)


def test_infeasibility_on_the_face_leaves_a_proof():
    t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    rows = [X[0, 0] == 0, X[1, 1] == t]
    path = tv.track(cp.Problem(cp.Minimize(X[0, 1]), rows), t, (1, -1), t_eval=[1, 0.5, -1])
    assert list(path.status) == [cp.OPTIMAL, cp.OPTIMAL, cp.INFEASIBLE]
    path(-1).assign()
    assert rows[0].dual_value >= -1e-7
    assert_close(rows[1].dual_value, 1.0)


@pytest.mark.parametrize("tol", [1e-6, 1e-10])
def test_a_small_residual_does_not_hide_a_face(tol):
    t, x = cp.Parameter(), cp.Variable(2)
    discs = [cp.norm(x) <= 100 + t, cp.norm(x - np.array([300, 0])) <= 200 - t]
    path = tv.track(
        cp.Problem(cp.Minimize(x[1]), discs), t, (0, 1), t_eval=[0, 0.3, 0.6, 1], tol=tol
    )
    assert set(path.status) == {cp.OPTIMAL}
    assert_close(path.value, 0, 10 * tol)


def test_nested_cones_without_an_interior_are_answered():
    t, x = cp.Parameter(), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0] - t), [cp.square(x[0] - t) <= x[1], cp.square(x[1]) <= 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = tv.track(problem, t, (0, 1), t_eval=np.linspace(0, 1, 11))
    assert_close(path.value, 0, 1e-2)


def test_a_pure_marginal_that_turns():
    H = np.random.default_rng(0).standard_normal((4, 4, 2)) @ [1, 1j]
    H += H.conj().T
    t, rho = cp.Parameter(), cp.Variable((4, 4), hermitian=True)
    spin = np.diag([1, -1]) * tv.function(t, np.cos) + np.array([[0, -1j], [1j, 0]]) * tv.function(
        t, np.sin
    )
    rows = [rho >> 0, cp.partial_trace(rho, [2, 2], 1) == (np.eye(2) + spin) / 2]
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(H @ rho))), rows)
    path = tv.track(problem, t, (0, 1), t_eval=np.linspace(0, 1, 11))
    kets = [np.kron([[np.cos(s / 2)], [1j * np.sin(s / 2)]], np.eye(2)) for s in path.t]
    assert set(path.status) == {cp.OPTIMAL}
    assert_close(path.value, [np.linalg.eigvalsh(V.conj().T @ H @ V)[0] for V in kets], 3e-8)


def test_a_large_face_is_found_and_adds_no_dense_rows():
    path = track(hard.bisection(150), 3)
    form = path._samples[-1].form
    assert path.success and form.face and form.memory < 20e6
