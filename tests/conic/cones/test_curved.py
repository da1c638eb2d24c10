"""The barriers and the geometry of curved cones, against finite differences and definitions."""

import numpy as np
import pytest

from cvxpy_tv.conic.cones.curved import Exponential, LogDet, Power
from cvxpy_tv.conic.linalg.dense import DenseAssembly

CONES = [
    Exponential(3),
    Power(np.array([0.1, 0.5, 0.8])),
    LogDet(3, 2, hermitian=False),
    LogDet(2, 1, hermitian=True),
]
pytestmark = pytest.mark.parametrize("cone", CONES, ids=lambda cone: cone.name)


def near_centre(cone, seed):
    return cone.centre + 0.08 * np.random.default_rng(seed).standard_normal(cone.centre.shape)


def test_the_centre_is_its_own_gradient(cone):
    np.testing.assert_allclose(cone.barrier(cone.centre).gradient, cone.centre, atol=1e-8)
    np.testing.assert_allclose(cone.sizes(cone.centre), cone.block_degree)


def test_the_derivatives_of_the_barrier_agree(cone):
    Z, V = near_centre(cone, 0), near_centre(cone, 1) - cone.centre
    here, ahead, behind = (cone.barrier(Z + step * V) for step in (0, 1e-5, -1e-5))
    np.testing.assert_allclose(
        here.hessian(V), (behind.gradient - ahead.gradient) / 2e-5, atol=1e-7
    )
    np.testing.assert_allclose(here.solve(here.hessian(V)), V, atol=1e-12)
    np.testing.assert_allclose(cone.conjugate(here.gradient), Z, atol=1e-10)


def test_the_metric_takes_z_to_x_and_gives_the_schur_matrix(cone):
    x, z = cone.flat(near_centre(cone, 0)), cone.flat(near_centre(cone, 1))
    metric = cone.metric(x, z)
    np.testing.assert_allclose(metric.apply(z), x, atol=1e-12)
    A = np.random.default_rng(0).standard_normal((4, cone.size))
    row, col = np.nonzero(A)
    metric.add_schur(M := DenseAssembly(4), cone.rows(row, col, 4).load(A[row, col]))
    np.testing.assert_allclose(M.M, A @ metric.apply(A).T, atol=1e-10)


def test_a_step_to_the_boundary_ends_on_a_pair_of_rays(cone):
    X, dX = near_centre(cone, 0), 30 * (near_centre(cone, 1) - cone.centre) - cone.centre
    steps = cone.reach(X, dX, 10.0)[:, None]
    assert (cone.depth(X + steps * dX) > 0).all() and (cone.depth(X + 1.01 * steps * dX) < 0).all()
    P, Q = cone.rays(X + steps * dX, 0 * X)
    np.testing.assert_allclose([cone.depth(P), cone.dual_depth(Q), np.vecdot(P, Q)], 0, atol=1e-12)


def test_the_shortfall_is_no_less_than_a_ray_proves(cone):
    """A unit ray Q of the dual cone proves that X is at least −⟨X, Q⟩ from the cone."""
    rng = np.random.default_rng(0)
    for seed in range(50):
        _, Q = cone.rays(near_centre(cone, seed) * (1 + rng.random(cone.width)), 0 * cone.centre)
        X = rng.standard_normal(Q.shape)
        assert ((-cone.depth(X)).clip(0) * np.abs(Q).sum(axis=1) >= -np.vecdot(X, Q)).all()
