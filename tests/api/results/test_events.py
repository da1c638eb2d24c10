"""Ranks and events agree with each other and with the matrices."""

from functools import reduce
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.api.results import run
from cvxpy_tv.report import progress

from ...checks import assert_close, times_of, track
from ...models import awkward, classics, wide, zoo

t, x = cp.Parameter(nonneg=True), cp.Variable(3, name="x")
TARGET = np.array([1.0, -2, 3])


def assert_events_explain_the_ranks(path):
    events = [event for event in path.events if event.kind == "rank"]
    assert path.rank[0] + sum(e.after - e.before for e in events) == path.rank[-1]
    for k in np.flatnonzero(np.diff(path.rank)):
        assert any((e.t - path.t[k]) * (e.t - path.t[k + 1]) <= 0 for e in events)


@pytest.mark.parametrize("span", [(0, 3), (3, 0)])
def test_ranks_without_strict_complementarity(span):
    model = awkward.tilted_bell_inequality()
    path = tv.track(model.problem, model.t, span, t_eval=np.linspace(*span, 41))
    spectra = np.linalg.eigvalsh(path[model.problem.variables()[0]])
    assert np.all(path.rank <= (spectra > 1e-12).sum(axis=1))
    assert np.all(path.rank >= (spectra > 1e-3).sum(axis=1))
    assert_events_explain_the_ranks(path)


@pytest.mark.parametrize("lmi", [False, True])
def test_an_eigenvalue_that_vanishes_on_both_sides_is_not_counted(lmi):
    """The projection of diag(t, 0, −1) on the cone has rank one, and so has its multiplier."""
    X = cp.Variable((3, 3), symmetric=True)
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    target = t * np.outer(Q[0], Q[0]) - np.outer(Q[2], Q[2])
    constraints = [X >> 0, *([X << 9 * np.eye(3), X << 8 * np.eye(3)] if lmi else [])]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), constraints)
    path = tv.track(problem, t, (1, 2), t_eval=np.linspace(1, 2, 5))
    assert set(path.rank) == {7 if lmi else 1} and not path.events


@pytest.mark.parametrize("method", [tv.Series(), tv.Resolve()])
@pytest.mark.parametrize("points", [14, 61])
@pytest.mark.parametrize("span", [(-3, 3), (3, -3)])
def test_rank_events_are_found_however_the_points_were(span, points, method):
    path = track(classics.cayley(span), points, method=method)
    changes = [event for event in path.events if event.kind == "rank"]
    assert [(event.before, event.after) for event in changes] == [(1, 2), (2, 1)]
    assert_close([event.t for event in changes], np.multiply(span, 2 / 3), 1e-4)
    assert_events_explain_the_ranks(path)


def test_printing_a_path_solves_nothing():
    path = track(zoo.shrink_to_zero(), 7, method=tv.Resolve())
    work = path._record.prepared.path_solver.work
    before = dict(vars(work))
    assert "rank of" in repr(path) and vars(work) == before
    assert_close(times_of(path, "rank"), [0.4, 0.9, 1.4, 2.2])


def test_matrix_inequalities_that_share_their_first_block():
    first, second = cp.diag(x[[0, 1]]) >> 0, cp.diag(x[[0, 2]]) >> 0
    cost = cp.sum_squares(x - cp.hstack([1, 1, t - 0.5]))
    path = tv.track(cp.Problem(cp.Minimize(cost), [first, second]), t, (0, 1), t_eval=[0, 1])
    assert list(path.rank) == [3, 4]
    assert [event.subject is second for event in path.events] == [True]


def breakpoints(atom, fit, span=(0.25, 7.5), weight=None):
    path = tv.track(cp.Problem(cp.Minimize(fit / 2 + t * (weight or atom))), t, span)
    assert set(path.rank) == {0}
    assert all(event.kind == "breakpoint" and event.subject is atom for event in path.events)
    return [event.t for event in path.events], [np.asarray(e.after).tolist() for e in path.events]


@pytest.mark.parametrize("span", [(0.5, 4), (4, 0.5)])
def test_a_lasso_path_shows_where_coefficients_enter(span):
    times, signs = breakpoints(cp.norm1(x), cp.sum_squares(x - TARGET), span)
    assert_close(sorted(times), [1, 2, 3])
    falling, rising = [[0, -1, 1], [0, 0, 1], [0, 0, 0]], [[0, 0, 1], [0, -1, 1], [1, -1, 1]]
    assert signs == (falling if span[0] < span[1] else rising)


def test_the_pieces_of_other_atoms():
    fit = cp.sum_squares(x - TARGET)
    times, attaining = breakpoints(cp.max(x), fit, (0.25, 9))
    assert_close(times, [2, 8])
    assert attaining == [[True, False, True], [True, True, True]]
    assert_close(breakpoints(cp.norm_inf(x), fit)[0], [1, 3, 6])
    assert_close(breakpoints(cp.norm(x), fit)[0], [np.linalg.norm(TARGET)])
    assert_close(breakpoints(hinge := cp.pos(x), fit, weight=cp.sum(hinge))[0], [1, 3])
    # The level between the second and third entry is not unique, which blurs the first time.
    times, _ = breakpoints(cp.sum_largest(x, 2), fit)
    assert set(np.round(times, 3)) == {3, 7}
    z = cp.Variable(2, complex=True)
    times, nonzero = breakpoints(cp.norm1(z), cp.sum_squares(z - np.array([3 + 4j, 1j])))
    assert_close(times, [1, 5])
    assert nonzero == [[1, 0], [0, 0]]


def test_the_rank_inside_a_nuclear_norm():
    L, M = cp.Variable((2, 3)), np.random.default_rng(0).standard_normal((2, 3))
    times, ranks = breakpoints(cp.normNuc(L), cp.sum_squares(L - M), (0.01, 3))
    assert_close(times, np.linalg.svd(M)[1][::-1])
    assert ranks == [1, 0]


def test_events_print_short_names():
    A = np.random.default_rng(0).standard_normal((30, 3))
    labelled = (x[1] >= -1).set_label("floor")
    cost = cp.sum_squares(x - t * TARGET) + 0.1 * cp.norm1(A @ x - 1)
    problem = cp.Problem(cp.Minimize(cost), [labelled, A @ x <= 6])
    lines = [str(event) for event in tv.track(problem, t, (0, 2)).events]
    for name in ("floor binds", "constraints[1] on x binds at [", "breakpoint of norm1(…) of x"):
        assert any(name in line for line in lines)
    assert max(map(len, lines)) < 90


def tilted_bell_inequality():
    """Level 2 of the NPA hierarchy for CHSH plus t·⟨A₀⟩. From t = 2 on, a local model is best."""

    def reduced(word):
        return reduce(lambda left, a: left[:-1] if left[-1:] == (a,) else (*left, a), word, ())

    words = [(), (0,), (1,), (0, 1), (1, 0)]
    basis, index = [(a, b) for a in words for b in words if len(a) + len(b) <= 2], {}

    def place(u, v):
        a, b = (reduced(one[::-1] + other) for one, other in zip(u, v, strict=True))
        return index.setdefault(min((a, b), (a[::-1], b[::-1])), len(index))

    places = np.array([[place(u, v) for v in basis] for u in basis])
    t, y = cp.Parameter(), cp.Variable(len(index))
    rows, gain = [y[places] >> 0, y[0] == 1], t * y[index[(0,), ()]]
    for i, j in product((0, 1), repeat=2):
        A, B, both = (y[index[key]] for key in (((i,), ()), ((), (j,)), ((i,), (j,))))
        rows += [1 + a * A + b * B + a * b * both >= 0 for a, b in product((1, -1), repeat=2)]
        gain += (-1) ** (i * j) * both
    return zoo.Model(cp.Problem(cp.Maximize(gain), rows), t, (0, 2.5))


def test_changes_that_happen_together_have_one_time():
    near = [event.t for event in track(tilted_bell_inequality()).events if abs(event.t - 2) < 0.1]
    assert len(near) > 4 and len(set(near)) == 1 and abs(near[0] - 2) < 2e-3


def test_events_take_about_the_effort_of_the_run(capsys, monkeypatch):
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    monkeypatch.setattr(progress, "DELAY", 0.0)
    path = track(wide.graphical_lasso(60), 21, progress=False)
    work = path._record.trajectory.work
    of_run = work.effort
    assert len(path.events) >= 15
    assert work.effort - of_run <= 2 * (of_run + run.LEAST_SEARCH)
    assert "events" in capsys.readouterr().err
