"""Values in the variables as the start of a problem that has none."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import special_ortho_group

import cvxpy_tv  # noqa: F401
from cvxpy_tv.api.recent import RECENT
from cvxpy_tv.conic.cones.sparse import choice

from ..checks import assert_close, reference
from ..models import zoo


def rotation_averaging(poses, as_parameter):
    """Exact relative rotations along a band, whose optimum gains 3 on each edge."""
    R, C = special_ortho_group.rvs(3, 70, random_state=0), np.zeros((poses, 3, poses, 3))
    edges = [(j - k, j) for j in range(poses) for k in (1, 4) if j >= k]
    for i, j in edges:
        C[i, :, j] = R[i] @ R[j].T
    C, X = C.reshape(3 * poses, -1), cp.Variable((3 * poses,) * 2, PSD=True)
    C = cp.Parameter(C.shape, value=C) if as_parameter else C
    rows = [X[k : k + 3, k : k + 3] == np.eye(3) for k in range(0, 3 * poses, 3)]
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(C, X))), rows), X, 3 * len(edges)


def cold_solves(problem, **options):
    problem.solve(method="tv", **options)
    return problem.solver_stats.extra_stats["ipm_solves"]


@pytest.mark.parametrize("padding", [np.eye(3), np.zeros((3, 3))], ids=["identity", "zero"])
@pytest.mark.parametrize("kind", ["constant", "parameter", "sparse"])
def test_a_model_that_grows_starts_from_the_padded_solution(kind, padding, monkeypatch):
    monkeypatch.setattr(choice, "sparse_cost", lambda *_: 0.0 if kind == "sparse" else np.inf)
    R = special_ortho_group.rvs(3, 70, random_state=0)[:59].reshape(-1, 3)
    problem, X, optimum = rotation_averaging(60, kind == "parameter")
    X.value = block_diag(R @ R.T, padding)
    assert cold_solves(problem) == 0 and problem.solver_stats.num_iters <= 8
    assert_close(problem.value, optimum, 1e-8)


def test_both_readings_start_from_an_optimum():
    rng, y, X = np.random.default_rng(0), cp.Variable(8), cp.Variable((8, 8), PSD=True)
    C = (M := rng.standard_normal((8, 8))) + M.T
    values = []
    for problem in (
        cp.Problem(cp.Maximize(cp.sum(y)), [C - cp.diag(y) >> 0]),
        cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == 1, X[0, 1] <= 2]),
    ):
        problem.solve(solver=cp.CLARABEL)
        assert cold_solves(problem) == 0 and cold_solves(problem, warm_start=False) == 1
        values.append(problem.value)
    assert_close(*values, 1e-8)


def test_the_splitting_starts_from_them():
    rng, X = np.random.default_rng(0), cp.Variable((70, 70), PSD=True)
    values, vectors = np.linalg.eigh(C := (M := rng.standard_normal(X.shape)) + M.T)
    X.value = exact = vectors * values.clip(0) @ vectors.T
    assert cold_solves(cp.Problem(cp.Minimize(cp.sum_squares(X - C)))) == 0
    assert_close(X.value, exact)


@pytest.mark.parametrize("scale", [0.0, 1.0, 1e12, np.nan])
@pytest.mark.parametrize("name", list(zoo.MODELS)[1::2])
def test_a_poor_start_costs_little_and_changes_no_answer(name, scale):
    model, rng = zoo.MODELS[name](), np.random.default_rng(0)
    expected = reference(model, s := np.dot(model.span, (0.6, 0.4)))
    model.t.value = s
    model.problem.solve(method="tv", warm_start=False)
    cold = model.problem.solver_stats.num_iters
    RECENT.clear()
    for variable in model.problem.variables():
        variable.save_value(scale * variable.project(rng.standard_normal(variable.shape)))
    fresh = cp.Problem(model.problem.objective, model.problem.constraints)
    assert_close(fresh.solve(method="tv"), expected)
    assert fresh.solver_stats.num_iters <= cold + 3
