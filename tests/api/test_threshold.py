"""The edge of feasibility: `tv.threshold`, and the stretches beyond it."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.tracking.edge import Edge

from ..checks import assert_close
from ..models import wide

pytestmark = pytest.mark.filterwarnings("ignore:.*not optimal")


def separable(t):
    """An isotropic state of two qutrits has a positive partial transpose up to the fidelity 1/3."""
    X, ket = cp.Variable((9, 9), hermitian=True), np.eye(3).ravel() / np.sqrt(3)
    state = t * np.outer(ket, ket) + (1 - t) * (np.eye(9) - np.outer(ket, ket)) / 8
    return cp.Problem(cp.Minimize(0), [X >> 0, cp.partial_transpose(X, (3, 3), 0) == state])


def level_set(t):
    """For x' = 0.9·x³ − x and V = x², −V' − s(x)·(t − V) is a sum of squares up to t = 1/0.9."""
    S, G = cp.Variable((2, 2), PSD=True), cp.Variable((3, 3), PSD=True)
    g = cp.hstack([G[0, 0], 2 * G[0, 1], 2 * G[0, 2] + G[1, 1], 2 * G[1, 2], G[2, 2]])
    s = cp.hstack([S[0, 0], 2 * S[0, 1], S[1, 1]])
    match = g == np.array([2, 0, -1.8, 0, 0]) - t * np.eye(5, 3) @ s + np.eye(5, 3, -2) @ s
    return cp.Problem(cp.Minimize(0), [match])


def decay_rate(t):
    A, P = np.array([[-1.0, 3, 0], [0, -2, 1], [0, -1, -2]]), cp.Variable((3, 3), symmetric=True)
    rows = [P >> np.eye(3), A.T @ P + P @ A + 2 * t * P << 0]
    return cp.Problem(cp.Minimize(cp.trace(P)), rows)


def entropy(t):
    p = cp.Variable(4)
    return cp.Problem(cp.Maximize(p[0]), [cp.sum(p) == 1, cp.sum(cp.entr(p)) >= t])


def tiny_units(t):
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= 1e-3, cp.sum(x) >= t])


CASES = {
    separable: ((0.05, 1), 1 / 3),
    level_set: ((0.1, 3), 1 / 0.9),
    decay_rate: ((0.1, 2.5), 1.0),
    entropy: ((0.5, 2), np.log(4)),
    tiny_units: ((0, 1), 1e-3 * np.sqrt(2)),
}


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("build", CASES)
def test_the_threshold_lies_just_on_the_feasible_side(build, backwards):
    t, (span, edge) = cp.Parameter(), CASES[build]
    problem = build(t)
    point = tv.threshold(problem, t, span[::-1] if backwards else span)
    assert point.status == cp.OPTIMAL and edge * (1 - 1e-6) <= point.t <= edge
    assert t.value is None
    point.assign()
    assert max(np.max(one.violation()) for one in problem.constraints) < 1e-5


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("build", [separable, level_set, decay_rate])
@pytest.mark.usefixtures("warm_starts_only")
def test_an_infeasible_stretch_takes_few_cold_solves(build, backwards):
    t, (span, edge) = cp.Parameter(), CASES[build]
    span = span[::-1] if backwards else span
    path = tv.track(build(t), t, span, t_eval=np.linspace(*span, 100))
    assert list(path.status) == [cp.OPTIMAL if s < edge else cp.INFEASIBLE for s in path.t]
    assert path.stats.ipm_solves <= 10
    assert_close([event.t for event in path.events if event.kind == "status"], [edge], 1e-5)


def test_an_unbounded_stretch_takes_few_cold_solves():
    t, X = cp.Parameter(), cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 0] - t * X[1, 1]), [X[2, 3] == 1 + t, X[0, 0] >= 1])
    path = tv.track(problem, t, (1, 2), t_eval=np.linspace(1, 2, 101))
    assert set(path.status) == {cp.UNBOUNDED} and path.stats.ipm_solves <= 10
    assert -1e-8 < tv.threshold(problem, t, (-0.5, 2)).t <= 0


def test_the_margin_predicts_the_edge(monkeypatch):
    t, probes, claim = cp.Parameter(), [], Edge._claim
    monkeypatch.setattr(Edge, "_claim", lambda *given: probes.append(1) or claim(*given))
    tv.threshold(level_set(t), t, (0.1, 3))
    assert 0 < len(probes) <= 10


def test_a_bisection_by_hand_solves_cold_only_at_first(warm_starts_only):
    t, (low, high), cold = cp.Parameter(), (0.05, 1), []
    problem = separable(t)
    for _ in range(18):
        t.value = (low + high) / 2
        problem.solve(method="tv")
        cold.append(problem.solver_stats.extra_stats["ipm_solves"])
        low, high = (t.value, high) if problem.status == cp.OPTIMAL else (low, t.value)
    assert low <= 1 / 3 <= high and sum(cold) <= 4


def test_a_wide_model_has_its_threshold_without_a_schur_matrix():
    model = wide.in_a_triangle(40)
    assert 0.5 * (1 - 1e-4) < tv.threshold(model.problem, model.t, model.span).t <= 0.5


@pytest.mark.parametrize(("span", "status"), [((0.1, 0.2), "optimal"), ((0.5, 1), "infeasible")])
def test_ends_that_are_alike_are_refused(span, status):
    t = cp.Parameter()
    with pytest.raises(ValueError, match=f"{status} at both ends"):
        tv.threshold(separable(t), t, span)


def test_a_problem_that_cvxpy_solves_for_us():
    t, x = cp.Parameter(), cp.Variable(3)
    rows = [cp.PowConeND(x[:2], x[2], np.array([0.5, 0.5])), cp.sum(x[:2]) <= 2, x[2] >= t]
    assert_close(tv.threshold(cp.Problem(cp.Minimize(0), rows), t, (0, 3)).t, 1, 1e-5)
