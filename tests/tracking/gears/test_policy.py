"""Which gear a run takes, and what it still answers afterwards."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.tracking import derivatives
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.judge import Judge

from ...checks import assert_close, times_of, track
from ...models import classics, hard

# Three hundred breakpoints lie in the first third of the span, and none after it.
LEVELS = np.concatenate((np.random.default_rng(0).uniform(0.1, 1, 300), [5.0, 6.0]))


@pytest.fixture(scope="module")
def crowded():
    model = hard.thresholds(LEVELS, (0.05, 3.0))
    return model, track(model)


def gears(path):
    return [sample.gear for sample in path._samples]


def test_a_regular_path_is_followed_throughout():
    assert track(classics.maxcut(30)).stats.gears == {
        "faces": 100,
        "central": 0,
        "splitting": 0,
        "scs": 0,
        "cold": 1,
    }


def test_dense_events_are_passed_time_by_time_and_faces_are_taken_up_again(crowded):
    model, path = crowded
    assert_close(path.value, [model.exact(s) for s in path.t], 1e-7)
    assert set(path.status) == {cp.OPTIMAL} and sum(path.stats.gears.values()) == 101
    assert "faces" not in gears(path)[8:30] and set(gears(path)[60:]) == {"faces"}
    assert path.stats.steps < 60


def test_runs_repeat_exactly(crowded):
    model, path = crowded
    again = track(model)
    assert gears(again) == gears(path) and list(again.value) == list(path.value)


def test_an_explicit_method_is_obeyed():
    path = track(hard.thresholds(LEVELS[:120], (0.05, 1.1)), 21, method=tv.Series())
    assert path.stats.gears["faces"] == 20 and path.stats.steps >= 120


@pytest.mark.usefixtures("warm_starts_only")
def test_printing_does_no_work_and_events_are_found_on_demand():
    model = hard.thresholds(LEVELS[:150], (0.05, 1.1))
    path = track(model, 21)
    work = path._record.trajectory.work
    assert path.stats.steps < 100 and "gears" in repr(path)
    path._repr_html_()
    assert work.counts().items() <= vars(path.stats).items()
    assert_close(times_of(path, "breakpoint"), np.sort(LEVELS[:150]), 1e-7)


def test_points_and_derivatives_lie_between_the_times_of_any_gear(crowded):
    model, path = crowded
    point, (x,) = path(0.5003), model.problem.variables()
    assert_close(point.value, model.exact(0.5003), 1e-7)
    assert_close(point.derivative(), (LEVELS - 0.5003).clip(0).sum(), 1e-6)
    assert_close(point.derivative(x), -1.0 * (LEVELS > 0.5003), 1e-6)


def test_derivatives_fall_back_on_differences_where_no_face_can_be_followed(monkeypatch):
    monkeypatch.setattr(derivatives, "sensitivities", lambda *_: ())
    path = track(classics.cayley(), 7, method=tv.Central())
    assert_close([path(s).derivative() for s in (1.0, 2.5)], [-1, -2], 1e-4)
    path = track(hard.worst_case_descent(1), 3, method=tv.Central())
    with pytest.raises(ValueError, match="kink"):
        path(1.5).derivative()


def test_ranks_agree_with_the_events_even_beside_one():
    model = classics.cayley()
    times = [-3, -2.001, -1.9999, 0.5, 1.99999, 2.0001, 3]
    path = tv.track(model.problem, model.t, model.span, t_eval=times, method=tv.Central())
    assert list(path.rank) == [1, 1, 2, 2, 2, 1, 1]
    assert_close(times_of(path, "rank"), [-2, 2], 1e-7)


def test_a_polish_that_never_works_is_tried_ever_less(monkeypatch):
    def failing(self, *_):
        tries.append(self.work.add_factorizations(4, self.problem.form.effort))

    tries = []
    monkeypatch.setattr(Corrector, "polish", failing)
    path = track(classics.maxcut(30), 201)
    assert set(path.status) == {cp.OPTIMAL} and path.stats.gears["central"] > 190
    assert len(tries) < 50


def test_an_account_that_cannot_pay_for_a_factorization_is_closed(monkeypatch):
    def resumed(self, sample, budget):
        self.parametric.work.effort += 0.0 if tries else 0.99 * budget.left
        tries.append(sample.t)

    tries = []
    monkeypatch.setattr(Corrector, "polish", lambda *_: None)
    monkeypatch.setattr(Judge, "resumed", resumed)
    path = track(classics.maxcut(30), 21)
    assert set(path.status) == {cp.OPTIMAL} and tries == [0.0]


@pytest.mark.parametrize("driver", ["tracker", "drop-in"])
def test_the_other_drivers_change_gear_too(driver):
    model = hard.thresholds(LEVELS, (0.05, 3.0))
    times, steps = np.linspace(*model.span, 61), []
    tracker = tv.Tracker(model.problem, model.t, times[0]) if driver == "tracker" else None
    for s in times:
        if tracker:
            value = tracker.advance(s).value
            steps.append(tracker._prepared.path_solver.work.steps - sum(steps))
        else:
            model.t.value = s
            value = model.problem.solve(method="tv")
            steps.append(model.problem.solver_stats.extra_stats["steps"])
        assert_close(value, model.exact(s), 1e-7)
    assert sum(steps[:21]) < 50 and sum(steps[25:]) > 0


def test_one_cold_solve_does_not_recentre_a_wide_face():
    model = hard.worst_case_descent(14)
    model.t.value = 1.0
    assert_close(model.problem.solve(method="tv"), model.exact(1.0), 1e-7)
    assert model.problem.solver_stats.num_iters <= 30
