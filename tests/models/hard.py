"""Paths that are degenerate, ill-conditioned or full of events, and some without a Slater point."""

import cvxpy as cp
import numpy as np

from .classics import maxcut_weights
from .zoo import Model


def robust_pca(n=10):
    rng = np.random.default_rng(0)
    M = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))
    M += 5 * (rng.random((n, n)) < 0.1) + 0.05 * rng.standard_normal((n, n))
    t, L = cp.Parameter(nonneg=True), cp.Variable((n, n))
    return Model(cp.Problem(cp.Minimize(cp.normNuc(L) + t * cp.sum(cp.abs(M - L)))), t, (0.1, 0.6))


def sparse_pca(n=10):
    samples = np.random.default_rng(0).standard_normal((2 * n, n))
    t, X = cp.Parameter(nonneg=True), cp.Variable((n, n), PSD=True)
    gain = cp.trace(np.cov(samples.T) @ X) - t * cp.sum(cp.abs(X))
    return Model(cp.Problem(cp.Maximize(gain), [cp.trace(X) == 1]), t, (0.02, 0.5))


def worst_case_descent(steps=4):
    """Performance estimation of gradient descent, whose multipliers are far from unique."""
    t, n = cp.Parameter(), steps + 2
    G, f = cp.Variable((n, n), PSD=True), cp.Variable(n)
    gradients = np.vstack((np.eye(n)[1:], np.zeros(n)))
    start = np.outer(np.arange(n) <= steps, np.eye(n)[0])
    moves = np.tril(np.ones((n, n)), -1) @ gradients * start[:, :1]
    i, j = np.nonzero(1 - np.eye(n))
    apart, change = start[i] - start[j] - t * (moves[i] - moves[j]), gradients[i] - gradients[j]
    linear = cp.sum(cp.multiply(gradients[j] @ G, apart), axis=1)
    curved = cp.sum(cp.multiply(change @ G, change), axis=1) / 2
    rows = [f[i] >= f[j] + linear + curved, G[0, 0] <= 1, f[-1] == 0]

    def exact(s):
        return max(1 / (2 * steps * s + 1), (1 - s) ** (2 * steps)) / 2

    return Model(cp.Problem(cp.Maximize(f[steps]), rows), t, (0.1, 1.95), exact)


def thresholds(levels, span):
    """Soft thresholding, with a breakpoint wherever t passes one of the levels."""
    t, x = cp.Parameter(nonneg=True), cp.Variable(len(levels))
    cost = cp.sum_squares(x - levels) / 2 + t * cp.norm1(x)

    def exact(s):
        return np.where(levels > s, s * levels - s**2 / 2, levels**2 / 2).sum()

    return Model(cp.Problem(cp.Minimize(cost)), t, span, exact)


def network_flow(side=15):
    """The cheapest flow on a lattice, as the demands shift."""
    rng, grid = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    first, second = np.r_[grid[:, :-1], grid[:-1].T].ravel(), np.r_[grid[:, 1:], grid[1:].T].ravel()
    nodes = np.eye(side * side)
    incidence = nodes[:, np.r_[first, second]] - nodes[:, np.r_[second, first]]
    demand = rng.standard_normal((2, side * side))
    demand -= demand.mean(axis=1, keepdims=True)
    t, x = cp.Parameter(), cp.Variable(2 * len(first), nonneg=True)
    rows = [incidence @ x == demand[0] + 0.3 * t * demand[1], x <= 3]
    return Model(cp.Problem(cp.Minimize(rng.uniform(1, 2, x.size) @ x), rows), t, (0.0, 1.0))


def on_a_plane(lmi=False, turning=0.0, hermitian=False, n=5):
    """The lowest eigenvalue of a matrix on the complement of a vector, which may turn.

    The cost is not zero along that vector, and the multiplier of its constraint is not attained.
    """
    rng, t = np.random.default_rng(3), cp.Parameter()
    drawn = rng.standard_normal((4, n, n)) + (
        1j * rng.standard_normal((4, n, n)) if hermitian else 0
    )
    C0, C1 = (M + M.conj().T for M in drawn[:2])
    a, b = drawn[2, 0], turning * drawn[3, 0]
    mixed = np.outer(a, b.conj())
    W = np.outer(a, a.conj())
    if turning:
        W = W + t * (mixed + mixed.conj().T) + t**2 * np.outer(b, b.conj())
    real = cp.real if hermitian else lambda value: value
    if lmi:
        level, weight = cp.Variable(), cp.Variable()
        problem = cp.Problem(
            cp.Maximize(level), [C0 + t * C1 - level * np.eye(n) + weight * W >> 0]
        )
    else:
        X = cp.Variable((n, n), hermitian=hermitian, symmetric=not hermitian)
        rows = [X >> 0, real(cp.trace(X)) == 1, real(cp.trace(W @ X)) == 0]
        problem = cp.Problem(cp.Minimize(real(cp.trace((C0 + t * C1) @ X))), rows)

    def exact(s):
        V = np.linalg.svd((a + s * b)[:, None])[0][:, 1:]
        return np.linalg.eigvalsh(V.conj().T @ (C0 + s * C1) @ V)[0]

    return Model(problem, t, (0.0, 0.5), exact)


def zero_corner(lmi):
    """A zero on the diagonal of Z confines it: in the user's own matrix, or in its multiplier."""
    t = cp.Parameter()
    if lmi:
        x, y = cp.Variable(), cp.Variable()
        rows = [cp.bmat([[0, x, 0], [x, y + 1, t], [0, t, y + 1]]) >> 0]
        return Model(cp.Problem(cp.Minimize(y + x), rows), t, (1.0, 2.0), lambda s: s - 1)
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(X[1, 1] + t * X[2, 2]), [X[0, 1] == 1, X[2, 2] == t])
    return Model(problem, t, (1.0, 2.0), lambda s: s**2)


def bisection(n=16):
    (W0, W1), t, X = maxcut_weights(n, 0), cp.Parameter(), cp.Variable((n, n), PSD=True)
    rows = [cp.diag(X) == 1, cp.sum(X) == 0]
    return Model(cp.Problem(cp.Maximize(cp.trace((W0 + t * W1) @ X)), rows), t, (0.0, 1.0))


def fidelity_with_a_turning_state():
    """The vector that exposes the face differs at every time."""
    t, X, mixed = cp.Parameter(), cp.Variable((3, 3)), np.diag([0.5, 0.3, 0.2])
    pure = cp.bmat([[1 - t, cp.sqrt(t - t**2), 0], [cp.sqrt(t - t**2), t, 0], [0, 0, 0]])
    problem = cp.Problem(cp.Maximize(cp.trace(X)), [cp.bmat([[pure, X], [X.T, mixed]]) >> 0])
    return Model(problem, t, (0.2, 0.8), lambda s: np.sqrt(0.5 - 0.2 * s))


def twice_confined():
    """The second row confines X only once the first has."""
    t, X = cp.Parameter(), cp.Variable((4, 4), PSD=True)
    C0, C1 = (M + M.T for M in np.random.default_rng(0).standard_normal((2, 4, 4)))
    rows = [X[0, 0] == 0, X[1, 1] + X[0, 2] == 0, cp.trace(X) == 1]
    problem = cp.Problem(cp.Minimize(cp.trace((C0 + t * C1) @ X)), rows)
    return Model(problem, t, (0.0, 1.0), lambda s: np.linalg.eigvalsh((C0 + s * C1)[2:, 2:])[0])


def tangent_disc():
    """A line touches a disc in one point."""
    t, x = cp.Parameter(), cp.Variable(2)
    rows = [cp.norm(x) <= 1, cp.sum(x) >= 2**0.5]
    problem = cp.Problem(cp.Minimize(t * x[0] + x[1]), rows)
    return Model(problem, t, (2.0, 3.0), lambda s: (s + 1) / 2**0.5)


def assignment(n=4):
    """A relaxation of quadratic assignment."""
    rng, t, Y = np.random.default_rng(0), cp.Parameter(), cp.Variable((n * n + 1,) * 2, PSD=True)
    flow, near, far = (M + M.T for M in rng.random((3, n, n)))
    eye, ones = np.eye(n), np.ones((n, n))
    apart = np.nonzero(np.triu(np.kron(eye, ones - eye) + np.kron(ones - eye, eye)))
    pairs, choice = Y[1:, 1:], cp.reshape(Y[0, 1:], (n, n), order="C")
    rows = [Y[0, 0] == 1, cp.diag(pairs) == Y[0, 1:], pairs[apart] == 0]
    rows += [cp.sum(choice, axis=0) == 1, cp.sum(choice, axis=1) == 1]
    cost = cp.trace((np.kron(flow, near) + t * np.kron(flow, far - near)) @ pairs)
    return Model(cp.Problem(cp.Minimize(cost), rows), t, (0, 1))
