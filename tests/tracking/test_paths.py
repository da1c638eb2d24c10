"""Whole paths against closed forms, where the theory holds and where it fails."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ..checks import assert_close, times_of, track
from ..models import classics, zoo


def assert_exact(model, path, tol=1e-7):
    assert_close(path.value, [model.exact(s) for s in path.t], tol)


@pytest.mark.parametrize(
    ("method", "tol"),
    [(tv.Series(), 1e-8), (tv.Series(), 1e-11), (tv.Newton(), 1e-5), (tv.Resolve(), 1e-8)],
)
@pytest.mark.parametrize(
    "build", [classics.cost_moves, classics.right_side_moves, classics.operator_moves]
)
def test_closed_forms(build, method, tol):
    path = track(model := build(), 21, method=method, tol=tol)
    assert_exact(model, path, 10 * tol)
    assert set(path.status) == {cp.OPTIMAL} and path.residual.max() <= tol
    assert path.stats.ipm_solves == (21 if isinstance(method, tv.Resolve) else 1)


@pytest.mark.parametrize("lmi", [False, True])
@pytest.mark.parametrize("n", [30, 70])
def test_every_point_of_maxcut_proves_itself(n, lmi):
    model, (W0, W1) = classics.maxcut(n, 1, lmi), classics.maxcut_weights(n, 1)
    path, (variable, constraint) = track(model), classics.parts(model)
    X, y = (
        (path.dual(constraint), path[variable]) if lmi else (path[variable], -path.dual(constraint))
    )
    Z = W0 + path.t[:, None, None] * W1 - y[:, :, None] * np.eye(n)
    assert_close(X.diagonal(axis1=1, axis2=2), 1, 1e-8)
    assert min(np.linalg.eigvalsh(X).min(), np.linalg.eigvalsh(Z).min()) > -1e-7
    assert_close(np.vecdot(X, Z).sum(axis=1) / path.value, 0, 1e-8)
    assert_close(y.sum(axis=1), path.value, 1e-8)
    assert list(path.rank) == list((np.linalg.eigvalsh(Z if lmi else X) > 1e-6).sum(axis=1))
    assert path.stats.ipm_solves == 1 and path.stats.factorizations < 60


def test_requested_times_cost_no_factorization():
    few, many = (track(classics.maxcut(20), points).stats for points in (2, 1001))
    assert (few.steps, few.factorizations) == (many.steps, many.factorizations)


@pytest.mark.parametrize("span", [(-3, 3), (3, -3)])
def test_rank_changes_are_located_and_crossed(span):
    path = tv.track((model := classics.cayley(span)).problem, model.t, span)
    assert_exact(model, path)
    assert [(e.kind, e.before, e.after) for e in path.events] == [("rank", 1, 2), ("rank", 2, 1)]
    assert all(
        event.subject is classics.parts(model)[0] and event.t in path.t for event in path.events
    )
    assert_close(times_of(path, "rank"), np.multiply(span, 2 / 3), 1e-7)
    assert path.stats.ipm_solves == 1 and (path.t[0], path.t[-1]) == span
    assert (np.diff(path.t) * span[1] > 0).all()


@pytest.mark.parametrize("span", [(-2, 2), (2, 3), (-2, -3), (0, 3), (1, 0), (2, 2)])
def test_an_event_on_an_end(span):
    path = tv.track((model := classics.cayley(span)).problem, model.t, span)
    assert_exact(model, path)
    assert set(path.status) == {cp.OPTIMAL} and path.stats.ipm_solves <= 3


def test_from_full_rank_to_zero():
    path = track(zoo.shrink_to_zero())
    assert_close(times_of(path, "rank"), [0.4, 0.9, 1.4, 2.2])
    assert (path.rank[0], path.rank[-1]) == (4, 0)


def test_jumps():
    path = track(model := zoo.eigenvalue_crossing())
    assert_close(times_of(path, "jump"), [0.4, 0.75])
    first, X = path.events[0], classics.parts(model)[0]
    assert first.subject is X
    assert_close([first.before, first.after], [path(0.3)[X], path(0.5)[X]], 1e-4)


@pytest.mark.usefixtures("warm_starts_only")
def test_a_jump_over_a_curved_face():
    path = track(model := zoo.sos_double_well())
    assert_exact(model, path)
    assert path.stats.ipm_solves <= 2


def test_bounds_bind_and_release():
    path = track(model := zoo.economic_dispatch_lp())
    upper = [event for event in path.events if event.subject is model.problem.constraints[1]]
    assert_close([event.t for event in upper], [3, 5, 7.5])
    assert [list(event.after) for event in upper] == np.tri(3, 4, dtype=bool).tolist()
    assert {event.kind for event in path.events} == {"active_set"} and path.stats.ipm_solves == 1


def test_a_bound_on_an_atom_binds():
    t, x = cp.Parameter(), cp.Variable(2)
    ball, box = cp.norm(x) <= 2, cp.max(cp.abs(x)) <= 5
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - t * np.array([0.6, 0.8]))), [ball, box])
    path = tv.track(problem, t, (1, 3))
    assert [(e.subject, e.before, e.after) for e in path.events] == [(ball, False, True)]
    assert_close(path.events[0].t, 2)
    assert_close(path.dual(ball), 2 * np.maximum(path.t - 2, 0))


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda t: cp.abs(t - 1 / 3), lambda s: abs(s - 1 / 3)),
        (lambda t: cp.sqrt(t), np.sqrt),
        (lambda t: tv.function(t, lambda s: abs(np.sin(9 * s))), lambda s: abs(np.sin(9 * s))),
        (lambda t: tv.function(t, lambda s: np.floor(4 * s)), lambda s: np.floor(4 * s)),
        (
            lambda t: tv.function(t, lambda s: np.exp(-(((s - 0.5) / 2e-4) ** 2))),
            lambda s: np.exp(-(((s - 0.5) / 2e-4) ** 2)),
        ),
    ],
)
@pytest.mark.usefixtures("warm_starts_only")
def test_rough_data(function, exact):
    diagonal, swap = np.diag([0.0, 1.0]), np.eye(2)[::-1]
    model = classics.lowest_eigenvalue(lambda t: diagonal + function(t) * swap, 2)
    path = track(model)
    assert_close(path.value, (1 - np.sqrt(1 + 4 * exact(path.t) ** 2)) / 2, 1e-7)
    assert set(path.status) == {cp.OPTIMAL} and path.stats.ipm_solves <= 5


def test_noise_cannot_be_tracked_and_costs_little_more_than_solving():
    def noise(s):
        return np.array([[0, 1], [1, 1e-3 * np.sin(1e15 * s)]])

    path = track(classics.lowest_eigenvalue(lambda t: tv.function(t, noise), 2))
    assert_close(path.value, [np.linalg.eigvalsh(noise(s))[0] for s in path.t], 1e-7)
    assert path.stats.ipm_solves <= 102 and path.stats.factorizations < 100


@pytest.mark.parametrize("method", [tv.Series(), tv.Resolve()])
@pytest.mark.parametrize("span", [(-2, 2), (1.7, -1.3)])
def test_infeasible_stretches(span, method):
    model = classics.disc(span)
    with pytest.warns(UserWarning, match="infeasible") as caught:
        path = track(model, 40, method=method)
    assert len(caught) == 1
    assert_exact(model, path)
    inside = abs(path.t) < 1
    assert list(path.status) == list(np.where(inside, cp.OPTIMAL, cp.INFEASIBLE))
    assert np.isnan(path[classics.parts(model)[0]][~inside]).all()
    changes = [event for event in path.events if event.kind == "status"]
    assert [(e.before, e.after) for e in changes] == [
        ("infeasible", "optimal"),
        ("optimal", "infeasible"),
    ]
    assert_close([event.t for event in changes], np.sign(span), 1e-5)
    assert isinstance(method, tv.Resolve) or path.stats.ipm_solves <= sum(~inside) + 15


@pytest.mark.parametrize("lmi", [False, True])
def test_an_unbounded_stretch_is_the_duals_infeasible_one(lmi):
    t, X, y = cp.Parameter(), cp.Variable((3, 3), PSD=True), cp.Variable()
    C, E = np.diag([1.0, 0, 2]) + (t**2 - 0.25) * np.diag([0, 1.0, 0]), np.diag([1.0, 0, 0])
    problem = (
        cp.Problem(cp.Maximize(y), [C >> y * E])
        if lmi
        else cp.Problem(cp.Minimize(cp.trace(C @ X)), [X[0, 0] == 1])
    )
    with pytest.warns(UserWarning):
        path = tv.track(problem, t, (-1, 1), t_eval=np.linspace(-1, 1, 20))
    outside = abs(path.t) > 0.5
    assert set(path.status[~outside]) == {cp.INFEASIBLE if lmi else cp.UNBOUNDED}
    assert_close(path.value, np.where(outside, 1, -np.inf))
    assert_close(times_of(path, "status"), [-0.5, 0.5], 1e-5)
    path(0.1).assign()
    assert (problem.status, problem.value, problem.variables()[0].value) == (
        path.status[10],
        -np.inf,
        None,
    )


def test_a_value_that_grows_without_bound():
    t, P = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    A = np.array([[-1.0, 1], [-1, -1]]) + t * np.eye(2)
    with pytest.warns(UserWarning):
        path = tv.track(
            cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(2)]),
            t,
            (0, 2),
            t_eval=np.linspace(0, 2, 30),
        )
    assert_close(path.value, np.where(path.t < 1, 1 / (1 - path.t), np.inf))
    assert_close(times_of(path, "status"), [1], 1e-4)


def test_no_slater_point_and_no_multiplier():
    """X[0, 0] = 0 forces X[0, 1] = 0, but no dual solution proves it: no point may claim more than
    is true."""
    t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 1] + t * X[1, 1]), [X[0, 0] == 0, X[1, 1] == 1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        path = tv.track(problem, t, (0, 1), t_eval=np.linspace(0, 1, 11))
    assert_close(path.value, path.t, 1e-4)
    assert (abs(path.value - path.t)[path.status == cp.OPTIMAL] < 1e-7).all()


@pytest.mark.parametrize("solver", [cp.CLARABEL, "scs"])
@pytest.mark.parametrize("name", ["helstrom_measurement", "hinf_oscillator", "shrink_to_zero"])
def test_a_named_solver_starts(name, solver):
    path = track(model := zoo.MODELS[name](), 11, solver=solver)
    assert_exact(model, path)
    assert set(path.status) == {cp.OPTIMAL} and path.stats.ipm_solves <= 2
    again = track(model, 3, method=tv.Resolve(solver))
    assert_exact(model, again)
    assert (again.stats.ipm_solves, again.stats.steps) == (3, 0)


def test_a_jump_of_the_multipliers_of_the_standard_form():
    t, u = cp.Parameter(), cp.Variable(2)
    disc = cp.bmat([[1, u[0], 0], [u[0], 1, u[1]], [0, u[1], 1]]) >> 0
    (event,) = tv.track(cp.Problem(cp.Minimize((t - 0.503) * u[0]), [disc]), t, (0, 1)).events
    assert (event.kind, event.subject) == ("jump", u)
    assert_close([event.t, event.before[0], event.after[0]], [0.503, 1, -1])


def test_a_jump_of_the_data():
    t, y = cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [y >= tv.function(t, lambda s: float(s > 0.503))])
    assert_close(times_of(tv.track(problem, t, (0, 1)), "jump"), [0.503])


def test_a_brief_excursion_within_one_long_step():
    t, y = cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [y >= 0, y >= (0.503 - t) * (t - 0.533)])
    assert_close(times_of(tv.track(problem, t, (0, 1)), "active_set")[::2], [0.503, 0.533])
