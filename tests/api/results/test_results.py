import pickle
import tracemalloc
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ...checks import assert_close, track
from ...models import classics, zoo


def test_expressions_and_duals_against_the_closed_form():
    path = track(model := classics.right_side_moves(), 6)
    (X, _), t, s = classics.parts(model), model.t, path.t
    assert_close(path[X], np.transpose([[s**0, s], [s, s**2]]), 1e-9)
    assert_close(path[cp.lambda_max(X) - t**2], 1, 1e-9)
    assert_close(path[model.problem.objective], path.value, 1e-9)
    psd, corner, side = (path.dual(constraint) for constraint in model.problem.constraints)
    assert_close(psd, np.transpose([[s**2, -s], [-s, s**0]]), 1e-9)
    assert_close([corner, side], [s**2, -2 * s], 1e-9)
    assert_close(path(0.5).dual(model.problem.constraints[2]), -1, 1e-9)


def test_track_changes_nothing_and_assign_does_what_solve_does():
    model = zoo.lqr_control_weight()
    problem, t, (P, lmi) = model.problem, model.t, classics.parts(model)
    t.value = 0.25
    with pytest.warns(UserWarning, match="DPP"):
        problem.solve(solver=cp.CLARABEL)

    def stored():
        return (
            t.value,
            P.value,
            lmi.dual_value,
            problem.value,
            problem.solver_stats,
            problem._cache.key,
        )

    state, path = stored(), track(model)
    path[P @ P], path.dual(lmi), repr(path)
    assert all(old is new for old, new in zip(state, stored(), strict=True))
    path(-1).assign()
    assert (t.value, problem.status) == (-1, cp.OPTIMAL)
    assert_close(problem.value, model.exact(-1), 1e-8)
    path(0.25).assign()
    assert_close(P.value, state[1], 1e-4)
    assert_close(lmi.dual_value, state[2], 1e-3)


def test_other_parameters_hold_their_values():
    t, gain, x = cp.Parameter(), cp.Parameter(value=2.0), cp.Variable()
    path = tv.track(cp.Problem(cp.Minimize(x), [x >= cp.exp(gain * t)]), t, (0, 1))
    gain.value = 5.0
    assert_close([path(0.333)[x], path(0.5)[gain * t]], [np.exp(0.666), 1], 1e-8)
    assert gain.value == 5


@pytest.mark.parametrize(
    ("build", "rank"),
    [(zoo.phaselift, 1), (zoo.rotation_synchronisation, 3), (zoo.discrete_lyapunov, 5)],
)
def test_factor(build, rank):
    model = build()
    point, (X, _) = track(model)(0.3), classics.parts(model)
    Y = point.factor(X)
    assert Y.shape == (X.shape[0], rank)
    assert_close(Y @ Y.conj().T, point[X], 1e-8)


def test_a_path_stores_no_matrices():
    model, n, points = classics.maxcut(80), 80, 400
    tracemalloc.start()
    path = track(model, points)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(path.t) == points and held < 8 * n * n * points / 4


def test_summaries():
    model = classics.cayley()
    classics.parts(model)[0]._name = "<b>"
    path = track(model, 61)
    assert "61 optimal" in repr(path) and "rank of <b> 2 → 1" in repr(path)
    assert "&lt;b&gt;" in path._repr_html_() and "<b>" not in path._repr_html_()


def test_foreign_objects_and_times():
    path = track(model := classics.cayley(), 3)
    X, unit = classics.parts(model)
    for attempt, message in (
        (lambda: path[cp.Variable()], "not part of the problem"),
        (lambda: path.dual(X >> 0), "not part of the problem"),
        (lambda: path[unit], "dual"),
        (lambda: path[0], "variable or expression"),
        (lambda: path(3.1), "outside the span"),
        (lambda: path(np.nan), "outside the span"),
        (lambda: path([[0, 1]]), "a real time or a vector"),
        (lambda: path(1).factor(-X), "no factor"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()


def test_assign_warns_if_other_parameters_have_moved_on():
    t, gain, x = cp.Parameter(), cp.Parameter(value=1.0), cp.Variable()
    path = tv.track(cp.Problem(cp.Minimize(x), [x >= gain * t]), t, (0, 1))
    gain.value = 3.0
    with pytest.warns(UserWarning, match="Other Parameters"):
        path(1).assign()


def test_assign_on_the_boundary_of_an_atoms_domain():
    t, w = cp.Parameter(), cp.Variable(2, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.matrix_frac(t * np.eye(2)[0], cp.diag(w))), [cp.sum(w) == 1]
    )
    tv.track(problem, t, (1, 2))(1.5).assign()
    assert_close([problem.value, *w.value], [2.25, 1, 0])


@pytest.mark.filterwarnings("ignore:.*cannot be tracked")
@pytest.mark.parametrize(
    ("is_tracked", "solver"),
    [(True, cp.CLARABEL), (True, cp.SCS), (True, cp.HIGHS), (True, cp.OSQP), (False, cp.CLARABEL)],
)
def test_results_pickle_whatever_solver_the_problem_has_met(is_tracked, solver):
    t, x = cp.Parameter(value=0.5), cp.Variable()
    gain = cp.CallbackParam(partial(float, 0.5))
    problem = cp.Problem(
        cp.Minimize(x), [x >= t] if is_tracked else [x >= t, cp.PowCone3D(9, 9, x, gain)]
    )
    path, tracker = tv.track(problem, t, (0, 1), t_eval=[0, 1]), tv.Tracker(problem, t, 0.0)
    problem.solve(solver)
    results = path, path(0.25), tracker, x
    path, point, tracker, x = pickle.loads(pickle.dumps(results))
    assert_close([*path[x], path(0.5)[x], point[x], tracker.advance(2)[x]], [0, 1, 0.5, 0.25, 2])


@pytest.mark.filterwarnings("ignore:.*not optimal")
@pytest.mark.parametrize("solver", [None, cp.SCS])
def test_statuses_are_the_constants_of_cvxpy(solver):
    t, x = cp.Parameter(), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0] + (2 - t) * x[1]), [x >= 0, x[0] <= t])
    path = tv.track(problem, t, (-1, 3), t_eval=[-1, 1, 3], solver=solver)
    for index, status in enumerate([cp.INFEASIBLE, cp.OPTIMAL, cp.UNBOUNDED]):
        t.value = path.t[index]
        problem.solve(method="tv", solver=solver)
        assert path.status[index] is status and path(path.t[index]).status is status
        assert problem.status is status and problem.solution.status is status


@pytest.mark.parametrize(
    ("span", "times"),
    [
        ((3e-4, 300), np.logspace(np.log10(3e-4), np.log10(300), 20)),
        ((0.3, 0), 0.3 - np.cumsum([0, 0.1, 0.1, 0.1])),
        ((0, 0.1), np.linspace(0, 0.1, 3, dtype=np.float32)),
    ],
)
def test_times_that_miss_the_span_by_rounding(span, times):
    t, x = cp.Parameter(nonneg=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= t])
    assert not min(span) <= float(times[-1]) <= max(span)
    path = tv.track(problem, t, span, t_eval=times)
    assert_close(path.value, times, 1e-7)
    assert path.t[-1] == path(times[-1]).t == span[1]
    with pytest.raises(ValueError, match="outside"):
        path(max(span) * (1 + 1e-9))
