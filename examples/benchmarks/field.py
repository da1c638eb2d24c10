"""Models from many fields, at the sizes that people work with and written as they write them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from families import maxcut_weights

import cvxpy_tv as tv

UNIT = (0.0, 1.0)


@dataclass(frozen=True)
class Model:
    """A problem, its Parameter, the span, and the optimal value if that is known."""

    problem: cp.Problem
    t: cp.Parameter
    span: tuple[float, float]
    exact: Callable[[float], float] | None = None


def structure_gain(masses=10, seed=0):
    """The H-infinity norm of a chain of springs as its damping grows."""
    rng, n = np.random.default_rng(seed), masses
    difference = np.eye(n) - np.eye(n, k=-1)
    K = difference.T @ np.diag(rng.uniform(1, 3, n)) @ difference
    t, gain, P = cp.Parameter(), cp.Variable(), cp.Variable((2 * n, 2 * n), symmetric=True)
    zero = np.zeros((n, n))
    A = np.block([[zero, np.eye(n)], [-K, zero]]) - t * np.block(
        [[zero, zero], [zero, np.eye(n) + K]]
    )
    B, C = np.eye(2 * n)[:, n : n + 2], np.eye(2 * n)[n - 2 : n]
    two = np.zeros((2, 2))
    lemma = cp.bmat(
        [
            [A.T @ P + P @ A, P @ B, C.T],
            [B.T @ P, -gain * np.eye(2), two],
            [C, two, -gain * np.eye(2)],
        ]
    )
    return Model(cp.Problem(cp.Minimize(gain), [lemma << 0, P >> 0]), t, (0.05, 0.5))


def robust_pca(n=15, seed=0):
    rng = np.random.default_rng(seed)
    M = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))
    M += 5 * (rng.random((n, n)) < 0.1) * rng.standard_normal((n, n)) + 0.05 * rng.standard_normal(
        (n, n)
    )
    t, L = cp.Parameter(nonneg=True), cp.Variable((n, n))
    return Model(cp.Problem(cp.Minimize(cp.normNuc(L) + t * cp.sum(cp.abs(M - L)))), t, (0.1, 0.6))


def matrix_completion(n=30, seed=0):
    rng = np.random.default_rng(seed)
    M = rng.standard_normal((n, 3)) @ rng.standard_normal((3, n)) + 0.3 * rng.standard_normal(
        (n, n)
    )
    seen = rng.random((n, n)) < 0.4
    t, L = cp.Parameter(nonneg=True), cp.Variable((n, n))
    cost = cp.sum_squares(cp.multiply(seen, L - M)) / 2 + t * cp.normNuc(L)
    return Model(cp.Problem(cp.Minimize(cost)), t, (15.0, 0.5))


def sparse_pca(n=30, seed=0):
    rng = np.random.default_rng(seed)
    samples = rng.standard_normal((2 * n, n)) + np.outer(
        rng.standard_normal(2 * n), np.arange(n) < 6
    )
    t, X = cp.Parameter(nonneg=True), cp.Variable((n, n), PSD=True)
    gain = cp.trace(np.cov(samples.T) @ X) - t * cp.sum(cp.abs(X))
    return Model(cp.Problem(cp.Maximize(gain), [cp.trace(X) == 1]), t, (0.02, 0.8))


def moving_clusters(n=30, seed=0):
    """The semidefinite relaxation of k-means while three clusters drift together."""
    rng = np.random.default_rng(seed)
    centres, scatter = (
        3 * rng.standard_normal((3, 2))[np.arange(n) % 3],
        rng.standard_normal((n, 2)),
    )
    t, X = cp.Parameter(), cp.Variable((n, n), PSD=True)
    cross = centres @ scatter.T
    gram = t**2 * (centres @ centres.T) + t * (cross + cross.T) + scatter @ scatter.T
    rows = [X >= 0, cp.sum(X, axis=1) == 1, cp.trace(X) == 3]
    return Model(cp.Problem(cp.Maximize(cp.trace(gram @ X)), rows), t, (2.0, 0.3))


def bisection(n=80, seed=0):
    """No feasible X is definite."""
    W0, W1 = maxcut_weights(n, seed)
    t, X = cp.Parameter(), cp.Variable((n, n), PSD=True)
    rows = [cp.diag(X) == 1, cp.sum(X) == 0]
    return Model(cp.Problem(cp.Maximize(cp.trace((W0 + t * W1) @ X)), rows), t, UNIT)


def worst_case_descent(steps=10, seed=0):
    """Performance estimation of gradient descent with the step size t. The closed form is the
    conjecture of Drori and Teboulle."""
    t, n = cp.Parameter(), steps + 2
    G, f = cp.Variable((n, n), PSD=True), cp.Variable(steps + 2)
    gradients = np.vstack((np.eye(n)[1:], np.zeros(n)))
    start = np.outer(np.arange(steps + 2) <= steps, np.eye(n)[0])
    moves = np.tril(np.ones((steps + 2, steps + 2)), -1) @ gradients * start[:, :1]
    i, j = np.nonzero(1 - np.eye(steps + 2))
    apart, change = start[i] - start[j] - t * (moves[i] - moves[j]), gradients[i] - gradients[j]
    linear = cp.sum(cp.multiply(gradients[j] @ G, apart), axis=1)
    curved = cp.sum(cp.multiply(change @ G, change), axis=1) / 2
    rows = [f[i] >= f[j] + linear + curved, G[0, 0] <= 1, f[-1] == 0]
    problem = cp.Problem(cp.Maximize(f[steps]), rows)
    return Model(
        problem, t, (0.1, 1.95), lambda s: max(1 / (2 * steps * s + 1), (1 - s) ** (2 * steps)) / 2
    )


def polynomial_minimum(variables=3, seed=0):
    """The third moment relaxation of a sextic whose lower terms move."""
    rng = np.random.default_rng(seed)
    powers = [p for p in product(range(7), repeat=variables) if sum(p) <= 6]
    place, basis = {p: k for k, p in enumerate(powers)}, [p for p in powers if sum(p) <= 3]
    t, y = cp.Parameter(), cp.Variable(len(powers))
    moments = y[np.array([[place[tuple(np.add(p, q))] for p in basis] for q in basis])]
    low = np.array([0 < sum(p) < 5 for p in powers]) * rng.standard_normal((2, len(powers)))
    cost = np.array([max(p) == 6 for p in powers]) + (1 - t) * low[0] + t * low[1]
    return Model(cp.Problem(cp.Minimize(cost @ y), [moments >> 0, y[0] == 1]), t, UNIT)


def ppt_discrimination(d=3, seed=0):
    """Telling three noisy entangled states apart by measurements that are PPT."""
    rng, n = np.random.default_rng(seed), d * d
    kets = rng.standard_normal((3, n)) + 1j * rng.standard_normal((3, n))
    t, M = cp.Parameter(), [cp.Variable((n, n), hermitian=True) for _ in kets]
    pure = [np.outer(ket, ket.conj()) / np.vdot(ket, ket).real for ket in kets]
    success = sum(
        cp.real(cp.trace(((1 - t) * P + t * np.diag(P.diagonal())) @ E))
        for P, E in zip(pure, M, strict=True)
    )
    rows = [
        sum(M) == np.eye(n),
        *(E >> 0 for E in M),
        *(cp.partial_transpose(E, (d, d), 1) >> 0 for E in M),
    ]
    return Model(cp.Problem(cp.Maximize(success / 3), rows), t, (0.0, 0.9))


def moving_sensors(n=30, seed=0):
    """Localisation from noisy ranges while the sensors move."""
    rng = np.random.default_rng(seed)
    place, velocity = rng.random((n, 2)), 0.1 * rng.standard_normal((n, 2))
    anchors = np.array([[0.0, 0.0], [0, 1], [1, 0], [1, 1]])
    nodes = np.block([[np.zeros((n, 2)), np.eye(n)], [anchors, np.zeros((4, n))]])
    where, speed = np.vstack((place, anchors)), np.vstack((velocity, 0 * anchors))
    i, j = np.nonzero(np.triu(np.linalg.norm(where[:, None] - where, axis=2) < 0.45, 1))
    t, Z, V = cp.Parameter(), cp.Variable((n + 2, n + 2), PSD=True), nodes[i] - nodes[j]
    a, b = where[i] - where[j], speed[i] - speed[j]
    squared = (a * a).sum(1) + 2 * t * (a * b).sum(1) + t**2 * (b * b).sum(1)
    misfit = cp.sum(cp.multiply(V @ Z, V), axis=1) - cp.multiply(
        rng.normal(1, 0.05, len(i)), squared
    )
    return Model(cp.Problem(cp.Minimize(cp.norm1(misfit)), [Z[:2, :2] == np.eye(2)]), t, UNIT)


def lasso(features=200, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((features // 2, features))
    b = A[:, :10].sum(axis=1) + rng.standard_normal(features // 2)
    t, x = cp.Parameter(), cp.Variable(features)
    return Model(
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.exp(t) * cp.norm1(x))), t, (6.0, -2.0)
    )


def covariance_steering(stages=150, seed=0):
    """A chain of small matrix inequalities, as the noise grows."""
    rng, h = np.random.default_rng(seed), 4 / stages
    A, B = (
        np.eye(4) + h * (np.eye(4, k=2) + 0.1 * rng.standard_normal((4, 4))),
        h * np.eye(4)[:, 2:],
    )
    t, step = cp.Parameter(), np.hstack((A, B))
    joint = [cp.Variable((6, 6), PSD=True) for _ in range(stages)]
    after = [step @ J @ step.T + t * h * np.eye(4) for J in joint]
    rows = [joint[0][:4, :4] == np.eye(4), after[-1] << 0.2 * np.eye(4)]
    rows += [J[:4, :4] == S for J, S in zip(joint[1:], after, strict=False)]
    return Model(
        cp.Problem(cp.Minimize(h * sum(cp.trace(J) for J in joint)), rows), t, (0.005, 0.1)
    )


def on_edges(weights, i, j, n):
    half = sp.csr_array((weights / 2, (i, j)), (n, n))
    return half + half.conj().T


def spin_glass(side=32, seed=0):
    """Max-cut on a torus whose couplings turn."""
    rng, n = np.random.default_rng(seed), side * side
    grid = np.arange(n).reshape(side, side)
    i, j = (
        np.tile(grid.ravel(), 2),
        np.concatenate([np.roll(grid, 1, axis).ravel() for axis in (0, 1)]),
    )
    t, X = cp.Parameter(), cp.Variable((n, n), PSD=True)
    first, turn = (on_edges(rng.standard_normal(2 * n), i, j, n) for _ in range(2))
    return Model(
        cp.Problem(cp.Minimize(cp.trace((first + 0.3 * t * turn) @ X)), [cp.diag(X) == 1]), t, UNIT
    )


def angular_synchronisation(n=500, seed=0):
    """Phases on a ring with loop closures, from differences whose noise grows."""
    rng = np.random.default_rng(seed)
    i = np.concatenate((np.arange(n), rng.integers(0, n, n)))
    j = (i + np.concatenate((np.ones(n, int), rng.integers(2, 20, n)))) % n
    truth = np.exp(2j * np.pi * rng.random(n))
    t, X = cp.Parameter(), cp.Variable((n, n), hermitian=True)
    noise = on_edges(rng.standard_normal(2 * n) + 1j * rng.standard_normal(2 * n), i, j, n)
    agreement = cp.real(cp.trace((on_edges(truth[i] * truth[j].conj(), i, j, n) + t * noise) @ X))
    return Model(
        cp.Problem(cp.Maximize(agreement), [X >> 0, cp.real(cp.diag(X)) == 1]), t, (0.05, 0.25)
    )


def trend_filter(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    signal = np.cumsum(np.repeat(rng.standard_normal(10), n // 10)) * 30 / n + rng.standard_normal(
        n
    )
    t, x = cp.Parameter(), cp.Variable(n)
    cost = cp.sum_squares(x - signal) / 2 + cp.exp(t) * cp.norm1(cp.diff(x, 2))
    return Model(cp.Problem(cp.Minimize(cost)), t, (8.0, 3.0))


def graphical_lasso(n=25, seed=0):
    rng = np.random.default_rng(seed)
    precision = np.eye(n) + 0.45 * (np.eye(n, k=1) + np.eye(n, k=-1))
    S = np.cov(rng.multivariate_normal(np.zeros(n), np.linalg.inv(precision), 10 * n).T)
    t, K = cp.Parameter(nonneg=True), cp.Variable((n, n), PSD=True)
    gain = cp.log_det(K) - cp.trace(S @ K) - t * cp.sum(cp.abs(K))
    return Model(cp.Problem(cp.Maximize(gain)), t, (0.8, 0.05))


def enclosing_ellipsoid(points=60, seed=0):
    rng = np.random.default_rng(seed)
    t, A, b = cp.Parameter(), cp.Variable((6, 6), PSD=True), cp.Variable((6, 1))
    cloud = rng.standard_normal((6, points)) + 0.5 * t * rng.standard_normal((6, points))
    return Model(
        cp.Problem(cp.Maximize(cp.log_det(A)), [cp.norm(A @ cloud + b, axis=0) <= 1]), t, UNIT
    )


def covariance_capacity(n=12, seed=0):
    """The rate of a channel with many antennas, each with its own power limit t."""
    H = np.random.default_rng(seed).standard_normal((n, n))
    t, Q = cp.Parameter(), cp.Variable((n, n), PSD=True)
    rate = cp.log_det(np.eye(n) + H @ Q @ H.T)
    return Model(cp.Problem(cp.Maximize(rate), [cp.diag(Q) <= t]), t, (0.02, 2.0))


def logistic_path(samples=200, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((samples, 30))
    labels = np.sign(A[:, :5].sum(axis=1) + rng.standard_normal(samples))
    t, x = cp.Parameter(nonneg=True), cp.Variable(30)
    loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ x)))
    return Model(cp.Problem(cp.Minimize(loss + t * cp.norm1(x))), t, (30.0, 1.0))


def fair_rates(flows=60, seed=0):
    """Utilities with a power cone, as the links' capacities shift."""
    rng = np.random.default_rng(seed)
    routes = (rng.random((20, flows)) < 0.15) | (np.arange(20)[:, None] == np.arange(flows) % 20)
    t, x = cp.Parameter(), cp.Variable(flows)
    capacity = (1 - t) * rng.uniform(1, 3, 20) + t * rng.uniform(1, 3, 20)
    utility = cp.sum(cp.power(x, 1 / np.pi, approx=False))
    return Model(cp.Problem(cp.Maximize(utility), [1.0 * routes @ x <= capacity]), t, UNIT)


def nearest_correlation(n=200, seed=0):
    """Repair of a correlation matrix that is stressed towards a scenario."""
    rng = np.random.default_rng(seed)
    returns = rng.standard_normal((n, 5)) @ rng.standard_normal((5, 2 * n))
    returns += 2 * rng.standard_normal((n, 2 * n))
    shock = np.triu(rng.uniform(-1, 1, (n, n)), 1)
    t, X = cp.Parameter(), cp.Variable((n, n), PSD=True)
    distance = cp.sum_squares(X - np.corrcoef(returns) - t * (shock + shock.T))
    return Model(cp.Problem(cp.Minimize(distance), [cp.diag(X) == 1]), t, (0.05, 0.4))


def weighted_theta(n=120, seed=0):
    """The Lovász number of a random graph whose vertex weights spread."""
    rng = np.random.default_rng(seed)
    i, j = np.nonzero(np.triu(rng.random((n, n)) < 0.3, 1))
    spread = rng.uniform(-0.5, 0.5, n)
    t, X = cp.Parameter(), cp.Variable((n, n), PSD=True)
    weights = 1 + t * np.add.outer(spread, spread) + t**2 * np.outer(spread, spread)
    rows = [cp.trace(X) == 1, X[i, j] == 0]
    return Model(cp.Problem(cp.Maximize(cp.trace(weights @ X)), rows), t, UNIT)


def support_vectors(samples=200, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((samples, 20))
    labels = np.sign(A[:, :5].sum(axis=1) + rng.standard_normal(samples))
    t, w, b = cp.Parameter(nonneg=True), cp.Variable(20), cp.Variable()
    hinge = cp.sum(cp.pos(1 - cp.multiply(labels, A @ w + b)))
    return Model(cp.Problem(cp.Minimize(hinge + t * cp.sum_squares(w))), t, (20.0, 0.1))


def predictive_control(horizon=20, seed=0):
    """Six masses with bounded forces, from a state that goes round an ellipse."""
    rng, K = np.random.default_rng(seed), 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    A = np.block([[np.eye(6) - 0.09 * K, 0.3 * np.eye(6)], [-0.3 * K, np.eye(6)]])
    B, axes = 0.3 * np.eye(12)[:, [6, 8, 11]], 0.7 * rng.standard_normal((2, 12))
    t, x, u = cp.Parameter(), cp.Variable((12, horizon + 1)), cp.Variable((3, horizon))
    start = tv.function(t, lambda s: np.cos(s) * axes[0] + np.sin(s) * axes[1])
    rows = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 0.5]
    cost = cp.sum_squares(x) + 0.1 * cp.sum_squares(u)
    return Model(cp.Problem(cp.Minimize(cost), rows), t, (0.0, 6.0))


def tail_risk(scenarios=2000, seed=0):
    """The portfolio of least conditional value at risk, as the scenarios are reweighted."""
    rng = np.random.default_rng(seed)
    returns = rng.standard_t(4, (scenarios, 1)) + rng.standard_t(4, (scenarios, 20))
    view = np.exp(-0.6 * returns[:, 0].clip(-10, 20))
    t, w, level = cp.Parameter(), cp.Variable(20, nonneg=True), cp.Variable()
    excess, odds = cp.Variable(scenarios, nonneg=True), (1 - t) / scenarios + t * view / view.sum()
    rows = [excess >= -0.01 * returns @ w - level, cp.sum(w) == 1]
    return Model(cp.Problem(cp.Minimize(level + 20 * odds @ excess), rows), t, (0.0, 0.2))


def denoising(side=16, seed=0):
    rng = np.random.default_rng(seed)
    image = np.kron(rng.random((4, 4)), np.ones((side // 4,) * 2))
    t, U = cp.Parameter(nonneg=True), cp.Variable((side, side))
    misfit = cp.sum_squares(U - image - 0.1 * rng.standard_normal(image.shape))
    return Model(cp.Problem(cp.Minimize(misfit + t * cp.tv(U))), t, (0.02, 0.5))
