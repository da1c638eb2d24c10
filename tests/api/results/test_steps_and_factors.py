"""`Path.steps` and `Path.factors`."""

import io
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes

import cvxpy_tv as tv
from cvxpy_tv.modeling import validation

from ...checks import assert_close, track
from ...models import classics, zoo

pytestmark = pytest.mark.filterwarnings("ignore:.*not optimal")


def reloaded(path):
    path.save(file := io.BytesIO())
    return tv.load(io.BytesIO(file.getvalue()))


def gram(factors):
    return np.array(factors) @ np.conj(factors).swapaxes(1, 2)


@pytest.mark.parametrize("span", [(0, 1), (1, 0)])
@pytest.mark.parametrize(("method", "tol"), [(tv.Newton(), 1e-3), (tv.Series(), 1e-8)])
def test_the_accepted_steps_cover_the_span(method, tol, span):
    model = classics.maxcut(20, seed=1)
    path = tv.track(model.problem, model.t, span, method=method, tol=tol)
    assert path.events  # finding them adds no steps
    steps, taken = path.steps, path.steps[path.steps.accepted]
    assert (len(taken), len(steps) - len(taken)) == (path.stats.steps, path.stats.rejected)
    assert_close([*taken.t, span[1]], span[0] + np.diff(span) * np.r_[0, taken.length.cumsum()])
    assert taken.residual.max() <= tol and len(taken) < len(steps)
    assert [step.accepted for step in steps] == list(steps["accepted"])


def test_steps_back_over_a_gap_are_recorded_too():
    """The first feasible time is −0.5, and the path is followed from there to −1 and to 1."""
    model = classics.disc()
    path = tv.track(model.problem, model.t, model.span, t_eval=[-2, -0.5, 2], method=tv.Series())
    taken = path.steps[path.steps.accepted]
    assert len(taken) == path.stats.steps and list(taken.t).count(-0.5) == 2
    assert_close(taken.length.sum(), 2, 1e-3)


def test_a_step_of_the_series_records_the_lengths_that_failed():
    steps = track(classics.disc((0, 0.999)), 3, method=tv.Series()).steps
    failed = np.flatnonzero(~steps.accepted)
    assert len(failed) and (steps.residual[failed] > 2e-9).all()
    assert (steps.t[failed + 1] == steps.t[failed]).all()
    assert (steps.length[failed + 1] < steps.length[failed]).all()


@pytest.mark.parametrize("method", [tv.Central(), tv.Splitting(), tv.Resolve()])
def test_solving_time_by_time_has_factors_and_no_steps(method):
    model = classics.cayley((0.5, 1.5))
    path = track(model, 11, method=method)
    assert path.steps.shape == reloaded(path).steps.length.shape == (0,)
    factors = path.factors("X")
    assert_close(gram(factors), path["X"])
    assert abs(np.diff(factors, axis=0)).max() < 0.1


def test_steps_and_factors_go_wherever_the_path_goes():
    model = classics.cayley()
    path = track(model, 9, method=tv.Newton(), tol=1e-3)
    jobs = [(model.problem, model.t, model.span)]
    (many,) = tv.track_many(jobs, t_eval=path.t, method=tv.Newton(), tol=1e-3)
    for other in (pickle.loads(pickle.dumps(path)), reloaded(path), path(path.t), many):
        assert other.steps.tolist() == path.steps.tolist() != []
        assert_close(gram(other.factors("X")), path["X"])
    old = tv.load(Path(__file__).parents[1] / "storage" / "format_1.npz")
    assert len(old.steps) == 0 < old.stats.steps
    assert_close(gram(old.factors("ρ/状態")), old["ρ/状態"])


def test_a_path_that_a_trigger_ends_keeps_its_steps():
    model = classics.cayley()
    path = track(model, 9, method=tv.Series(), events=tv.Trigger(model.t - 1, terminal=True))
    assert path.steps.accepted.sum() == path.stats.steps > 1 and path.steps.t.max() < 1


def test_a_tracker_keeps_no_steps():
    model = classics.cost_moves()
    tracker = tv.Tracker(model.problem, model.t, 0, method=tv.Newton(), tol=1e-3)
    solver = tracker.advance(1)._record.prepared.path_solver
    assert solver.work.steps > 5 and solver.stepper.attempts is None


def test_the_factor_is_continuous_through_changes_of_rank():
    """The rows are unit vectors at the angles 0 and ±arccos(−t/2)."""
    path = track(classics.cayley(), 241)
    factors = np.array(path.factors("X"))
    angle = np.arccos(np.clip(-path.t / 2, -1, 1))
    rows = np.exp(1j * np.outer(angle, [0, 1, -1]))
    expected = np.stack((rows.real, rows.imag), -1).reshape(-1, 2)
    turn = orthogonal_procrustes(expected, factors.reshape(-1, 2))[0]
    assert_close(factors.reshape(-1, 2), expected @ turn, 1e-3)
    assert_close(gram(factors), path["X"])


@pytest.mark.parametrize(
    "build", [lambda: classics.maxcut(20, 1), lambda: classics.maxcut(8, 1, True), zoo.phaselift]
)
def test_each_factor_is_the_nearest_to_the_last(build):
    path = track(model := build(), 21)
    variable, constraint = classics.parts(model)
    is_dual = variable.ndim == 1
    factors = path.factors(constraint if is_dual else variable)
    assert_close(gram(factors), path.dual(0) if is_dual else path[variable])
    for last, Y in zip(factors, factors[1:], strict=False):
        nearest = Y @ orthogonal_procrustes(Y, last)[0]
        assert_close(np.linalg.norm(Y - last), np.linalg.norm(nearest - last), 1e-9)
    if is_dual:
        assert_close(path.factors(0), factors, 1e-12)


def test_factors_are_in_the_users_units():
    t, X, sizes = cp.Parameter(), cp.Variable((3, 3), PSD=True), np.array([1e-2, 1.0, 1e3])
    unit = cp.multiply(X, 1 / np.outer(sizes, sizes))
    cost = t * unit[0, 1] + t * unit[0, 2] + unit[1, 2]
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(unit) == 1])
    path = tv.track(problem, t, (0.5, 1.5), method=tv.Newton(), tol=1e-5)
    rows = np.array(path.factors(X)) / sizes[:, None]
    assert_close(np.vecdot(rows[:, 0], rows[:, 1]), -path.t / 2, 1e-4)
    assert abs(np.diff(rows, axis=0)).max() < 2 * np.diff(path.t).max()


def test_times_without_a_solution_and_a_matrix_that_vanishes():
    model = classics.disc()
    path, X = track(model, 8), classics.parts(model)[0]
    factors = np.array(path.factors(X))
    assert list(np.isnan(factors).all(axis=(1, 2))) == list(abs(path.t) > 1)
    assert_close(gram(factors), path[X])
    with pytest.raises(ValueError, match="no time has a solution"):
        path([-2, 2]).factors(X)
    t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    path = tv.track(cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 0] >= t]), t, (-1, 4))
    assert_close(np.abs(path([-1, 4, -0.5, 1]).factors(X))[:, 0, 0], [0, 2, 0, 1])
    assert_close(path([-1]).factors(X), np.zeros((1, 2, 1)))


def test_the_factors_of_a_sweep():
    def build(s):
        X, v = cp.Variable((2, 2), PSD=True, name="X"), np.array([np.cos(s), np.sin(s)])
        return cp.Problem(cp.Maximize(v @ X @ v), [cp.trace(X) == 1])

    path = tv.sweep(build, (0, 6), method=tv.Series())
    columns = np.array(path.factors("X"))[:, :, 0]
    assert_close(columns * columns[0, 0], np.c_[np.cos(path.t), np.sin(path.t)])
    assert_close(path.steps.length[path.steps.accepted].sum(), 6)


def test_what_has_no_factors(monkeypatch):
    model = classics.cayley()
    path, X = track(model, 101), classics.parts(model)[0]
    for subject, message in ((X[0], "square"), (-X, "semidefinite"), ("Y", "named"), (0, "square")):
        with pytest.raises(ValueError, match=message):
            path.factors(subject)
    monkeypatch.setattr(validation, "available_memory", lambda: 1000)
    with pytest.raises(cp.error.SolverError, match="fewer"):
        path.factors(X)
