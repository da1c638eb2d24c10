"""Deadlines, on a clock that ticks once for each reading."""

import itertools
import pickle
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.api import arguments
from cvxpy_tv.conic import effort
from cvxpy_tv.conic.cones.sparse import choice, elimination
from cvxpy_tv.tracking import cold

from ..checks import assert_close, reference
from ..models import classics, hard, zoo


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    ticking = SimpleNamespace(perf_counter=itertools.count(1).__next__)
    for module in (arguments, effort):
        monkeypatch.setattr(module, "time", ticking)
    return ticking


def calls_until_done(problem, deadline=0, most=200):
    """The statistics of each call, up to the first that is not interrupted."""
    found = []
    while not found or problem.status == cp.USER_LIMIT:
        problem.solve(method="tv", deadline=deadline)
        found.append(problem.solver_stats.extra_stats)
        assert len(found) < most
    return found


def test_without_one_nothing_reads_the_clock(clock):
    model = classics.maxcut(10)
    tv.Tracker(model.problem, model.t, 0.0).advance(1.0)
    for model.t.value in (0.0, 1.0):
        model.problem.solve(method="tv")
    assert clock.perf_counter() == 1


def test_a_first_solve_goes_on_by_one_iteration_a_call():
    model = classics.maxcut(12)
    model.t.value = 0.3
    model.problem.solve(method="tv", deadline=0)
    point = tv.last_point(model.problem)
    assert model.problem.status is cp.USER_LIMIT is point.status and 1e-3 < point.residual < np.inf
    assert np.isfinite(model.problem.variables()[0].value).all()
    calls = calls_until_done(model.problem)
    assert {call["factorizations"] for call in calls} == {1} and len(calls) < 16
    assert sum(call["ipm_solves"] for call in calls) == 0
    residuals = [call["residual"] for call in calls]
    assert residuals == sorted(residuals, reverse=True) and residuals[-1] <= 1e-8
    assert_close(model.problem.value, reference(model, 0.3), 1e-7)


@pytest.mark.parametrize("deadline", [0, 3, 8])
@pytest.mark.parametrize("name", list(zoo.MODELS)[::3])
def test_interrupted_calls_reach_the_same_answers(name, deadline):
    model = zoo.MODELS[name]()
    for share in (0.1, 0.12, 0.8):
        model.t.value = s = np.dot(model.span, (1 - share, share))
        calls_until_done(model.problem, deadline)
        assert_close(model.problem.value, reference(model, s))


def test_the_splitting_pauses():
    rng, X = np.random.default_rng(0), cp.Variable((70, 70), PSD=True)
    C = (M := rng.standard_normal(X.shape)) + M.T
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)))
    calls = calls_until_done(problem)
    assert len(calls) > 2 and not any(call["factorizations"] for call in calls)
    assert_close(problem.value, np.sum(np.linalg.eigvalsh(C).clip(None, 0) ** 2), 1e-7)


def test_the_staircase_pauses(monkeypatch):
    monkeypatch.setattr(choice, "sparse_cost", lambda *_: 0.0)
    monkeypatch.setattr(elimination, "WIDE_CLIQUES", 0)
    monkeypatch.setattr(cold, "SPARSE_TRIAL", np.inf)
    X, i = cp.Variable((31, 31), PSD=True), np.arange(31)
    problem = cp.Problem(cp.Minimize(cp.sum(X[i, np.roll(i, 1)])), [cp.diag(X) == 1])
    calls = calls_until_done(problem)
    assert len(calls) > 5 and sum(call["ipm_solves"] for call in calls) == 1
    assert_close(problem.value, -31 * np.cos(np.pi / 31), 1e-7)


def test_a_problem_that_needs_a_face_is_finished_in_the_end():
    model = hard.on_a_plane()
    model.t.value = 0.5
    calls_until_done(model.problem)
    assert model.problem.status == cp.OPTIMAL
    assert_close(model.problem.value, model.exact(0.5), 1e-7)


def test_an_infeasible_problem_gets_its_proof():
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [cp.diag(X) == 1, X[0, 1] == 2])
    assert len(calls_until_done(problem)) > 1 and problem.status == cp.INFEASIBLE


def test_a_tracker_keeps_the_way_that_it_has_come():
    model = classics.maxcut(20)
    tracker, points = tv.Tracker(model.problem, model.t, 0.0, method=tv.Series()), []
    while not points or points[-1].status == cp.USER_LIMIT:
        points.append(tracker.advance(1.0, deadline=6))
        tracker = pickle.loads(pickle.dumps(tracker))
    assert 2 < len(points) < 40 and tracker._prepared.path_solver.work.ipm_solves == 1
    assert_close(points[-1].value, reference(model, 1.0), 1e-7)


def test_data_that_keep_moving_are_caught_up_with():
    model, statuses = classics.maxcut(12), []
    for model.t.value in np.linspace(0, 0.05, 30):
        model.problem.solve(method="tv", deadline=7)
        statuses.append(model.problem.status)
    assert statuses[0] == cp.USER_LIMIT and set(statuses[10:]) == {cp.OPTIMAL}


def test_drifting_data_do_not_keep_a_solve_from_ending():
    model, residuals = classics.maxcut(12), []
    model.t.value = 0.0
    model.problem.solve(method="tv")
    for model.t.value in np.linspace(0.9, 0.9001, 30):
        model.problem.solve(method="tv", deadline=0)
        residuals.append(model.problem.solver_stats.extra_stats["residual"])
    assert residuals[0] > 1e-2 and max(residuals[20:]) < 1e-3


def test_an_unbounded_problem_gets_its_verdict():
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 1] - X[2, 2]), [X[0, 0] == 1])
    assert len(calls_until_done(problem)) > 1 and problem.status.startswith(cp.UNBOUNDED)


@pytest.mark.parametrize("deadline", [-1, np.nan, "1", True])
def test_it_must_be_seconds(deadline):
    model = classics.maxcut(4)
    tracker = tv.Tracker(model.problem, model.t, 0.0)
    with pytest.raises(ValueError, match="number of seconds"):
        tracker.advance(1.0, deadline=deadline)
    with pytest.raises(ValueError, match="number of seconds"):
        model.problem.solve(method="tv", deadline=deadline)


def test_a_call_that_cvxpy_answers_says_that_it_has_none():
    x = cp.Variable(integer=True)
    with pytest.warns(UserWarning, match="`deadline` has no effect"):
        assert_close(cp.Problem(cp.Minimize(x), [x >= 0.5]).solve(method="tv", deadline=1), 1)
