"""`events=`, `max_step` and `scale="log"`, against closed forms."""

import io
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ..checks import assert_close

t, x = cp.Parameter(), cp.Variable(name="x")
X = cp.Variable((2, 2), PSD=True, name="X")
# Its value is √(1 + t²), and X[0, 1] = t / (2·value).
LARGEST = cp.Problem(cp.Maximize(X[0, 0] - X[1, 1] + 2 * t * X[0, 1]), [cp.trace(X) == 1])
# x = max(t − 1, 0).
SHRUNK = cp.Problem(cp.Minimize(cp.square(x - t) / 2 + x), [x >= 0])


def triggered(path):
    return [event for event in path.events if event.kind == "trigger"]


def times(path):
    return np.array([event.t for event in triggered(path)])


def passes_two(point):
    return point.value - 2


@pytest.mark.parametrize("method", [None, tv.Central(), tv.Resolve(), tv.Newton(step=1e-3)])
@pytest.mark.parametrize("t_eval", [None, [0.0]])
def test_where_the_value_passes_a_threshold(method, t_eval):
    span = (-2, 2) if not isinstance(method, tv.Newton) else (1.7, 1.75)
    t_eval = t_eval and [np.mean(span)]
    path = tv.track(LARGEST, t, span, events=passes_two, method=method, t_eval=t_eval)
    expected = np.sqrt(3) * np.array([-1, 1])
    assert_close(times(path), expected[expected > span[0]], 1e-7)
    last = triggered(path)[-1]
    assert (last.subject, last.before, last.after) == (passes_two, -1, 1)
    assert "passes_two rises through zero" in str(last)
    assert (last.t in path.t) == (t_eval is None) and len(path) == len(set(path.t))


def test_expressions_directions_and_the_order_of_the_run():
    level = X[0, 1] - 0.3
    falling = tv.Trigger(LARGEST.objective.expr - 2, direction=-1)
    path = tv.track(LARGEST, t, (2, -2), events=[level, falling, t - 0.5])
    assert_close(times(path), [np.sqrt(3), 0.75, 0.5], 1e-9)
    first, second, _ = triggered(path)
    assert first.subject is falling and second.subject is level and second.after == -1
    assert path.stats.ipm_solves == 1


@pytest.mark.parametrize(("terminal", "end"), [(True, -np.sqrt(3)), (2, np.sqrt(3)), (3, 9)])
def test_a_terminal_trigger_ends_the_path(terminal, end):
    path = tv.track(LARGEST, t, (-3, 9), events=tv.Trigger(passes_two, terminal=terminal))
    assert_close(path.t[-1], end, 1e-9)
    assert path.success and len(times(path)) == min(terminal, 2)
    with pytest.raises(ValueError, match="outside the span"):
        path(end + 0.01)


def test_a_terminal_trigger_saves_the_rest_of_the_work_and_its_failures():
    def data(s):
        if s > 2:
            raise RuntimeError("beyond the table")
        return s

    def stop(point):
        return point[x] - 0.95

    stop.terminal = True
    problem = cp.Problem(cp.Minimize(cp.square(x - tv.function(t, data)) / 2 + x), [x >= 0])
    path = tv.track(problem, t, (0, 9), t_eval=np.linspace(0, 9, 181), events=[stop, t - 1.97])
    assert_close(times(path), [1.95], 1e-9)
    assert path.t[-1] <= 1.95 + 1e-9
    early = tv.track(LARGEST, t, (0, 20), events=tv.Trigger(t - 0.1, 0, True), method=tv.Resolve())
    assert early.stats.ipm_solves < 8
    none = tv.track(LARGEST, t, (0, 9), t_eval=[5], events=tv.Trigger(t - 1, terminal=True))
    assert len(none) == 0 and none and "0 points" in repr(none)


def test_a_quantity_that_rests_at_zero_arrives_and_leaves_once():
    for span, signs in (((-1, 3), (0, 1)), ((3, -1), (1, 0))):
        (event,) = triggered(tv.track(SHRUNK, t, span, events=x))
        assert abs(event.t - 1) < 1e-7 and (event.before, event.after) == signs


@pytest.mark.parametrize("method", [tv.Central(), tv.Resolve()])
def test_the_error_of_a_solver_is_not_taken_for_a_sign(method):
    (event,) = triggered(tv.track(SHRUNK, t, (3, -1), events=x, method=method))
    assert abs(event.t - 1) < 1e-6


def test_zeros_on_the_grid_and_at_the_ends_count_once():
    path = tv.track(SHRUNK, t, (2, 3), events=[x - 1, x - 1.5, x - 2])
    assert_close(times(path), [2, 2.5, 3], 1e-9)


def test_a_jump_over_zero_is_located_and_a_gap_is_no_crossing():
    jumping = cp.Problem(cp.Minimize((t - 0.3) * x), [cp.abs(x) <= 1])
    assert_close(times(tv.track(jumping, t, (0, 1), t_eval=[0, 1], events=x)), [0.3], 1e-6)
    holed = cp.Problem(cp.Minimize(cp.square(x - t)), [cp.square(x - t) <= t**2 - 1])
    with pytest.warns(UserWarning, match="infeasible"):
        path = tv.track(holed, t, (-2, 2), t_eval=[-2, 0, 2], events=[x, lambda p: p[x] - 1.001])
    assert_close(times(path), [1.001], 1e-6)


def test_max_step_finds_close_zeros_and_a_narrow_spike():
    close = (t - 0.5025) * (t - 0.5045)
    assert not len(times(tv.track(SHRUNK, t, (0.4, 0.7), events=close)))
    path = tv.track(SHRUNK, t, (0.4, 0.7), events=close, max_step=0.0019, method=tv.Series())
    assert_close(times(path), [0.5025, 0.5045], 1e-9)
    assert np.abs(np.diff(path._record.steps)).max() <= 0.0019
    solved = tv.track(SHRUNK, t, (0, 1), max_step=0.3, t_eval=[0.1], method=tv.Resolve())
    assert solved.stats.ipm_solves == 5 and list(solved.t) == [0.1]
    spike = tv.function(t, lambda s: 2 * np.exp(-(((s - 0.4321) / 4e-4) ** 2)) - 1)
    problem = cp.Problem(cp.Minimize(cp.square(x - spike)), [x >= 0])
    events = tv.track(problem, t, (0, 1), t_eval=[0, 1], max_step=0.01).events
    width = 4e-4 * np.sqrt(np.log(2))
    assert_close([event.t for event in events], [0.4321 - width, 0.4321 + width], 1e-7)


def test_a_derivative_may_change_its_sign_at_a_kink():
    problem = cp.Problem(cp.Minimize(t * x), [cp.abs(x) <= 1])
    slopes = [lambda point: point.derivative(), lambda point: point.derivative() + 2]
    for span in ((-1, 1.3), (-1, 1)):
        path = tv.track(problem, t, span, events=slopes)
        assert [event.subject for event in triggered(path)] == slopes[:1]
        assert_close(times(path), [0], 1e-6)


def test_a_failing_trigger_leaves_the_path_so_far():
    with pytest.raises(ZeroDivisionError) as caught:
        tv.track(SHRUNK, t, (0, 3), events=lambda point: 1 / (point.t < 2), max_step=0.5)
    path = caught.value.path
    assert not path.success and 1.5 <= path.t[-1] <= 2.6
    assert_close(path[x], np.maximum(path.t - 1, 0), 1e-8)


def test_jobs_on_workers_have_their_triggers():
    jobs = [(LARGEST, t, span) for span in ((0, 3), (0, -3))]
    with ThreadPoolExecutor(2) as pool:
        paths = tv.track_many(jobs, pool, events=tv.Trigger(passes_two, terminal=True))
    assert_close([path.t[-1] for path in paths], [np.sqrt(3), -np.sqrt(3)], 1e-9)


@pytest.mark.parametrize("span", [(1e-6, 1e4), (1e4, 1e-6)])
def test_a_logarithmic_span_resolves_every_decade(span):
    weight, z, sizes = cp.Parameter(nonneg=True), cp.Variable(4), np.array([3e-5, 2e-3, 0.7, 400])
    lasso = cp.Problem(cp.Minimize(cp.sum_squares(z - sizes) / 2 + weight * cp.norm1(z)))
    path = tv.track(lasso, weight, span, scale="log", events=weight - 2e-6)
    assert path.success and np.abs(np.diff(np.log10(path.t))).max() <= 0.1 + 1e-9
    assert (path.t[0], path.t[-1]) == span
    assert np.abs(path[z] - np.maximum(sizes - path.t[:, None], 0)).max() < 1e-6
    found = sorted(event.t for event in path.events)
    np.testing.assert_allclose(found, [2e-6, *sizes], rtol=1e-4)
    assert_close(path(1e-5).derivative(z), -np.ones(4), 1e-5)


@pytest.mark.parametrize(
    ("span", "scale"), [((1, 1e7), "linear"), ((1e8, 1e-4), "log"), ((-1e7, 1e7), "linear")]
)
def test_a_square_that_outgrows_its_units_is_rescaled(span, scale):
    floor = x >= 0
    problem = cp.Problem(cp.Minimize(cp.square(x - t)), [floor, x <= 2])
    t_eval = sorted([1, 3, 1e3, 5e6], reverse=span[0] > span[1])
    path = tv.track(problem, t, span, t_eval=t_eval, scale=scale, events=t - 2e6)
    assert path.success and list(path.t) == t_eval
    assert_close(path.value, np.maximum(path.t - 2, 0) ** 2, 1e-8)
    assert_close([path(1.5)[x], path(3).derivative(), *times(path) / 2e6], [1.5, 2, 1], 1e-6)
    path.save(file := io.BytesIO())
    loaded = tv.load(io.BytesIO(file.getvalue()))
    assert_close(loaded["x"], np.minimum(path.t, 2), 1e-6)
    assert path.dual(floor).shape == path.rank.shape == (4,) and "4 optimal" in repr(path)


def test_a_run_that_rescales_counts_triggers_together_and_keeps_what_was_reached():
    problem = cp.Problem(cp.Minimize(cp.square(x - t)), [x <= 2])
    second = tv.Trigger((t - 3) * (t - 1e6) * (t - 5e7), terminal=2)
    assert_close(tv.track(problem, t, (1, 1e8), scale="log", events=second).t[-1], 1e6, 1e-9)
    with pytest.raises(ZeroDivisionError) as caught:
        tv.track(problem, t, (1, 1e8), scale="log", events=lambda point: 1 / (point.t < 1e6))
    reached = caught.value.path
    assert reached.t[0] == 1 and 2e5 < reached.t[-1] < 1e7 and (np.diff(reached.t) > 0).all()


def test_a_change_of_status_is_located_relative_to_its_time():
    problem = cp.Problem(cp.Minimize(x), [x >= 1, x <= 1e4 * t])
    with pytest.warns(UserWarning, match="infeasible"):
        path = tv.track(problem, t, (1e-6, 1e3), t_eval=np.logspace(-6, 3, 7), scale="log")
    (event,) = [event for event in path.events if event.kind == "status"]
    assert abs(event.t / 1e-4 - 1) < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": X}, "not a real scalar"),
        ({"events": [1j * x]}, "not a real scalar"),
        ({"events": x >= 1}, "difference of its two sides"),
        ({"events": "x"}, "function of a Point"),
        ({"events": [1.0]}, "function of a Point"),
        ({"events": cp.Variable()}, "not part of the problem"),
        ({"events": lambda point: point.value > 1}, "one real number"),
        ({"events": lambda t, y: t}, "takes one argument"),
        ({"events": lambda point: None}, "one real number"),
        ({"scale": "log"}, "positive `t_span`"),
        ({"scale": "logarithmic"}, '"linear" or "log"'),
        ({"max_step": 0}, "positive number"),
        ({"max_step": np.nan}, "positive number"),
        ({"max_step": 1e-300}, "rounding"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tv.track(SHRUNK, t, (0, 1), **options)


@pytest.mark.parametrize("marks", [{"direction": "up"}, {"terminal": -1}, {"terminal": "yes"}])
def test_bad_trigger(marks):
    with pytest.raises(ValueError, match=next(iter(marks))):
        tv.Trigger(x, **marks)
