"""The splitting method, named or chosen, from every entry point."""

import pickle
import tracemalloc
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.conic.splitting import runs
from cvxpy_tv.tracking.solvers import portfolio
from cvxpy_tv.tracking.solvers.splitting import SplittingSolver

from ...checks import assert_close, assert_kkt, grid, reference, track
from ...models import hard, wide, zoo


@pytest.fixture
def by_itself(monkeypatch):
    """Leave no other solver to help."""
    monkeypatch.setattr(portfolio, "SOLVERS", [SplittingSolver])


@pytest.mark.parametrize("name", wide.MODELS)
def test_values_and_duals(name, by_itself):
    model = wide.MODELS[name](6)
    path = track(model, 7, method=tv.Splitting())
    assert path.success and path.stats.gears["splitting"] == 6 and not path.stats.factorizations
    assert_close(path.value[::3], [reference(model, s) for s in path.t[::3]])
    path(np.interp(0.4, (0, 1), model.span)).assign()
    if model.problem.constraints:
        assert_kkt(model.problem)


@pytest.mark.parametrize("name", ["squares", "frobenius", "graphical_lasso", "completion"])
def test_a_wide_model_is_split_unasked(name):
    path = track(wide.MODELS[name](70), 6)
    assert path.success and path.stats.gears["splitting"] == 5 and not path.stats.factorizations


def test_a_narrow_model_is_not_split():
    assert track(zoo.MODELS["lovasz_theta"]()).stats.gears["splitting"] == 0


def test_an_l1_norm_leaves_exact_zeros():
    model = wide.graphical_lasso(50)
    path, (K,) = track(model, 5), model.problem.variables()
    is_edge = np.triu(path[K][1], 1) != 0
    assert 49 <= is_edge.sum() < 150 and is_edge.diagonal(1).all()
    assert np.abs(path[K][1][is_edge]).min() > 1e-6


def test_a_nuclear_norm_leaves_an_exact_rank():
    model = wide.low_rank(12)
    path, (L,) = track(model, 5, method=tv.Splitting()), model.problem.variables()
    values = np.linalg.svdvals(path[L][0])
    assert values[1] > 1 and values[2] < 1e-13


@pytest.mark.filterwarnings("ignore:.*not optimal")
def test_infeasible_and_unbounded_times_have_proofs(by_itself):
    path = track(wide.in_a_triangle(12), 4, method=tv.Splitting())
    assert list(path.status) == 2 * [cp.OPTIMAL] + 2 * [cp.INFEASIBLE]
    path = track(wide.graphical_lasso(12, shift=0.9, span=(1.0, 0.01)), 2, method=tv.Splitting())
    assert list(path.status) == [cp.OPTIMAL, cp.UNBOUNDED]


def test_solutions_that_look_like_rays_are_not_refined_at_every_time(by_itself, monkeypatch):
    """A Lovász number is large beside its data, so that X is nearly an improving ray."""
    n, rng = 40, np.random.default_rng(0)
    t, X = cp.Parameter(), cp.Variable((n, n), PSD=True)
    i, j = np.nonzero(np.triu(rng.random((n, n)) < 0.3, 1))
    weights = 1 + t * np.add.outer(*[rng.uniform(-0.5, 0.5, n)] * 2)
    problem = cp.Problem(cp.Maximize(cp.trace(weights @ X)), [cp.trace(X) == 1, X[i, j] == 0])
    monkeypatch.setattr(runs, "PROMISING_RAY", 3.0)  # as it looks at three times the order
    refine = mock.Mock(side_effect=lambda _, ray, *__: runs.Refutation(ray))
    monkeypatch.setattr(runs, "refutation", refine)
    path = tv.track(problem, t, (0, 1), t_eval=np.linspace(0, 1, 21), method=tv.Splitting())
    assert path.success and 1 <= refine.call_count <= 4


def test_another_solver_answers_where_it_stalls(monkeypatch):
    monkeypatch.setattr(runs, "PATIENCE", 0)
    path = track(model := hard.sparse_pca(), 3, method=tv.Splitting())
    assert path.success and path.stats.gears["splitting"] == 0
    assert_close(path.value, [reference(model, s) for s in path.t])


def test_its_points_are_like_any_other(tmp_path):
    model = wide.correlation(8)
    (X,), s = model.problem.variables(), 0.567
    path, followed = (track(model, 11, method=one) for one in (tv.Splitting(), tv.Series()))
    assert list(path.rank) == list(followed.rank)
    assert_close([e.t for e in path.events], [e.t for e in followed.events], 1e-4)
    Y = path(s).factor(X)
    assert_close(Y @ Y.T, followed(s)[X])
    assert_close(path(s).derivative(X), followed(s).derivative(X), 1e-5)
    path.save(tmp_path / "path.npz")
    assert_close(tv.load(tmp_path / "path.npz").value, path.value, 0)
    assert_close(pickle.loads(pickle.dumps(path))(s).value, followed(s).value)


def test_the_tracker_the_drop_in_and_a_sweep():
    model = wide.correlation(70)
    times, expected = grid(model, 4), track(model, 4).value
    tracker = tv.Tracker(model.problem, model.t, times[0])
    for s, value in zip(times, expected, strict=True):
        model.t.value = s
        assert_close([tracker.advance(s).value, model.problem.solve(method="tv")], value)
    stats = model.problem.solver_stats.extra_stats
    assert (stats["ipm_solves"], stats["factorizations"]) == (0, 0)

    target = np.cos(np.add.outer(np.arange(70), np.arange(70)) ** 2)

    def build(s):
        X = cp.Variable((70, 70), PSD=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - s * target)))

    swept = tv.sweep(build, (1, 2), t_eval=[1, 1.5, 2])
    negative = np.linalg.eigvalsh(target).clip(max=0)
    assert_close(swept.value, swept.t**2 * (negative @ negative))
    assert swept.stats.gears["splitting"] == 2


def test_a_long_sum_of_squares_keeps_its_digits():
    path = track(wide.correlation(150), 2, tol=1e-11)
    assert path.success and path.stats.ipm_solves == 1


def test_a_wide_problem_factors_nothing_for_the_start_that_it_inherits():
    for s in (0.3, 0.8):
        model = wide.correlation(70)
        model.t.value = s
        model.problem.solve(method="tv")
        assert model.problem.solver_stats.extra_stats["factorizations"] == 0


def test_a_point_takes_no_more_memory_than_a_few_matrices():
    def peak(points):
        tracemalloc.start()
        assert track(wide.correlation(200), points).success
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found / (8 * 200**2)

    few, many = peak(6), peak(16)
    assert few < 450 and many - few < 10 * 3
