"""Models that touch every entry of a matrix, in the many ways that people write them."""

import cvxpy as cp
import numpy as np

from .zoo import Model


def correlation(n, distance=cp.sum_squares, rows=lambda X: [], hermitian=False):
    rng, t = np.random.default_rng(0), cp.Parameter(nonneg=True)
    shock = np.triu(rng.uniform(-1, 1, (n, n)) + hermitian * 1j * rng.uniform(-1, 1, (n, n)), 1)
    shock = shock + shock.conj().T if hermitian else (shock + shock.T).real
    X = cp.Variable((n, n), **{"hermitian" if hermitian else "symmetric": True})
    cost = distance(X - np.corrcoef(rng.standard_normal((n, 2 * n))) - t * shock)
    ones = cp.real(cp.diag(X)) if hermitian else cp.diag(X)
    return Model(cp.Problem(cp.Minimize(cost), [X >> 0, ones == 1, *rows(X)]), t, (0.3, 0.8))


def weighted(difference):
    index = np.arange(difference.shape[0])
    return cp.sum_squares(cp.multiply(1 + np.add.outer(index, index) % 3, difference))


def graphical_lasso(n, shift=0.0, span=(0.5, 0.1)):
    """With a shift, the covariance is indefinite, and a small penalty leaves it unbounded."""
    precision = np.eye(n) + 0.45 * (np.eye(n, k=1) + np.eye(n, k=-1))
    samples = np.random.default_rng(0).multivariate_normal(
        np.zeros(n), np.linalg.inv(precision), 10 * n
    )
    t, K = cp.Parameter(nonneg=True), cp.Variable((n, n), PSD=True)
    loss = cp.trace((np.cov(samples.T) - shift * np.eye(n)) @ K) - cp.log_det(K)
    return Model(cp.Problem(cp.Minimize(loss + t * cp.sum(cp.abs(K)))), t, span)


def low_rank(n, penalty=cp.normNuc, is_complex=False, in_front=False):
    rng, t = np.random.default_rng(0), cp.Parameter(nonneg=True)
    M = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n + 2))
    M = M + (0.2j if is_complex else 0.2) * rng.standard_normal(M.shape)
    L = cp.Variable(M.shape, complex=is_complex)
    misfit = cp.multiply(rng.random(M.shape) < 0.7, L - M)
    if in_front:
        misfit = rng.standard_normal((2 * n, n)) / np.sqrt(n) @ (L - M)
    return Model(cp.Problem(cp.Minimize(cp.sum_squares(misfit) + t * penalty(L))), t, (4.0, 1.0))


def low_rank_plus_sparse(n):
    rng, t = np.random.default_rng(0), cp.Parameter(nonneg=True)
    M = np.outer(*rng.standard_normal((2, n))) + 5 * (rng.random((n, n)) < 0.1)
    L, S = cp.Variable((n, n)), cp.Variable((n, n))
    cost = cp.normNuc(L) + t * cp.norm1(S)
    return Model(cp.Problem(cp.Minimize(cost), [L + S == M]), t, (0.25, 0.5))


def in_a_triangle(n):
    """Three correlations t, t and −t are possible up to t = 1/2."""
    t, X = cp.Parameter(), cp.Variable((n, n), PSD=True)
    rows = [cp.diag(X) == 1, X[0, 1] >= t, X[1, 2] >= t, X[0, 2] <= -t]
    return Model(cp.Problem(cp.Minimize(cp.sum_squares(X - 0.1)), rows), t, (0.3, 0.75))


MODELS = {
    "squares": correlation,
    "frobenius": lambda n: correlation(n, lambda D: cp.norm(D, "fro")),
    "weights": lambda n: correlation(n, weighted),
    "huber": lambda n: correlation(n, lambda D: cp.sum(cp.huber(D, 0.1))),
    "positive_part": lambda n: correlation(n, lambda D: cp.sum_squares(D) + cp.sum(cp.pos(D))),
    "eigenvalue": lambda n: correlation(n, lambda D: cp.sum_squares(D) + cp.lambda_max(D)),
    "bounded_block": lambda n: correlation(n, rows=lambda X: [X[:2, 2:] >= 0.1, X[:2, 2:] <= 0.3]),
    "hermitian": lambda n: correlation(n, hermitian=True),
    "graphical_lasso": graphical_lasso,
    "completion": low_rank,
    "complex_completion": lambda n: low_rank(n, is_complex=True),
    "data_in_front": lambda n: low_rank(n, in_front=True),
    "spectral_norm": lambda n: low_rank(n, cp.sigma_max),
    "groups": lambda n: low_rank(n, lambda L: cp.sum(cp.norm(L, axis=0))),
    "two_matrices": low_rank_plus_sparse,
}
