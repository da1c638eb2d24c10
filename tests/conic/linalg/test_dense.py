"""The saddle solve against NumPy, and against null spaces known by construction."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

from cvxpy_tv.conic.linalg.dense import Saddle, ShiftedCholesky, ShiftedSaddle

ROWS, COLUMNS = 9, 4


def full_matrix(M, N):
    return np.block([[M, N], [N.T, np.zeros((N.shape[1], N.shape[1]))]])


def random_system(dual_nullity=0, primal_nullity=0, columns=COLUMNS):
    """Return M and N, with orthonormal bases of their dual and primal null spaces."""
    rng = np.random.default_rng(0)
    left = np.linalg.qr(rng.standard_normal((ROWS, ROWS)))[0]
    right = np.linalg.qr(rng.standard_normal((COLUMNS, COLUMNS)))[0]
    dual, row_space = np.hsplit(left, [dual_nullity])
    primal, column_space = np.hsplit(right, [primal_nullity])
    M = row_space * rng.uniform(1, 3, ROWS - dual_nullity) @ row_space.T
    N = row_space @ rng.standard_normal((ROWS - dual_nullity, COLUMNS - primal_nullity))
    return M, (N @ column_space.T)[:, :columns], dual, primal


def random_vector(size=ROWS + COLUMNS):
    return np.random.default_rng(1).standard_normal(size)


def assert_same_span(found, expected):
    assert found.shape == expected.shape
    if expected.size:
        assert subspace_angles(found, expected).max() < 1e-10


@pytest.mark.parametrize("solver", [Saddle, ShiftedSaddle])
@pytest.mark.parametrize("columns", [0, COLUMNS])
@pytest.mark.parametrize("decades", [0, 4])
def test_regular_system_in_any_units(solver, columns, decades):
    M, N, _, _ = random_system(columns=columns)
    rhs = random_vector(ROWS + columns)
    expected = np.linalg.solve(full_matrix(M, N), rhs)
    rows = np.logspace(0, decades, ROWS)
    units = np.concatenate((rows, np.ones(columns)))
    system = solver(rows[:, None] * M * rows, rows[:, None] * N)
    assert_allclose(units * system.solve(units * rhs), expected, atol=1e-10)


def test_singular_m_is_regular_if_n_covers_its_null_space():
    M, _, dual, _ = random_system(dual_nullity=2)
    system = Saddle(M, dual)
    rhs = random_vector(ROWS + 2)
    assert not system.singular
    assert_allclose(system.solve(rhs), np.linalg.solve(full_matrix(M, dual), rhs), atol=1e-12)


@pytest.mark.parametrize("nullities", [(2, 0), (0, 1), (3, 2)])
def test_consistent_singular_system_gets_the_least_scaled_norm(nullities):
    M, N, dual, primal = random_system(*nullities)
    K = full_matrix(M, N)
    rhs = K @ random_vector()
    system = Saddle(M, N)
    assert system.nullity == sum(nullities)
    assert_same_span(system.dual_null, dual)
    assert_same_span(system.primal_null, primal)
    least = system.scale * np.linalg.lstsq(K * system.scale, rhs, rcond=1e-10)[0]
    assert_allclose(system.solve(rhs), least, atol=1e-10)
    assert system.rays(rhs)[2] < 1e-12


def test_inconsistent_system_gives_improving_rays():
    M, N, dual, primal = random_system(1, 1)
    rhs = random_vector()
    system = Saddle(M, N)
    dual_ray, primal_ray, share = system.rays(rhs)
    assert_same_span(dual_ray[:, None], dual)
    assert_same_span(primal_ray[:, None], primal)
    assert rhs[:ROWS] @ dual_ray > 0
    assert rhs[ROWS:] @ primal_ray < 0
    K, scaled = system.scale[:, None] * full_matrix(M, N), system.scale * rhs
    missed = scaled - K @ np.linalg.lstsq(K, scaled, rcond=1e-10)[0]
    assert share == pytest.approx(np.linalg.norm(missed) / np.linalg.norm(scaled))


def test_widening_takes_a_small_eigenvalue_as_null_and_leaves_the_original():
    M, N, dual, _ = random_system(dual_nullity=1)
    system = Saddle(M + 1e-9 * dual @ dual.T, N)
    before = system.solve(random_vector())
    assert system.widened(1e-13) is None
    assert system.widened(1e-11) is None
    wider = system.widened(1e-6)
    assert (system.nullity, wider.nullity) == (0, 1)
    assert subspace_angles(wider.dual_null, dual).max() < 1e-8
    assert np.array_equal(system.solve(random_vector()), before)


def test_empty_system():
    system = Saddle(np.zeros((0, 0)), np.zeros((0, 0)))
    assert not system.singular
    assert system.solve(np.zeros(0)).shape == (0,)


@pytest.mark.parametrize("columns", [0, COLUMNS])
def test_shifted_solve_meets_a_consistent_singular_system(columns):
    M, N, _, _ = random_system(dual_nullity=2, columns=columns)
    K = full_matrix(M, N)
    rhs = K @ random_vector(len(K))
    assert_allclose(
        K @ (ShiftedSaddle(M, N) if columns else ShiftedCholesky(M)).solve(rhs), rhs, atol=1e-10
    )


def test_shifted_solve_refuses_an_indefinite_matrix():
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        ShiftedCholesky(np.array([[1.0, 2.0], [2.0, 1.0]]))
