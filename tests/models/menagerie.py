"""A second set of models, with the atoms, variables and degeneracies that the zoo leaves out."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .zoo import Model

MODELS: dict[str, Callable[..., Model]] = {}


def model(builder):
    """Register a builder of (rng, t) -> (objective, constraints, span) under its own name."""

    def build(seed=0):
        t = cp.Parameter(nonneg=True)
        objective, constraints, span = builder(np.random.default_rng(seed), t)
        return Model(cp.Problem(objective, constraints), t, span)

    MODELS[builder.__name__] = build
    return build


def symmetric(rng, n):
    M = rng.standard_normal((n, n))
    return (M + M.T) / 2


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def hermitian(rng, n):
    M = complex_normal(rng, n, n)
    return (M + M.conj().T) / 2


def stable(rng, n):
    A = rng.standard_normal((n, n))
    return A - (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(n)


def density(rng, n, rank):
    M = complex_normal(rng, n, rank)
    return M @ M.conj().T / np.linalg.norm(M) ** 2


@model
def lasso(rng, t):
    A, b, x = rng.standard_normal((20, 12)), rng.standard_normal(20), cp.Variable(12)
    return cp.Minimize(cp.sum_squares(A @ x - b) + t * cp.norm1(x)), [], (20.0, 0.1)


@model
def group_lasso(rng, t):
    A, B, X = rng.standard_normal((15, 6)), rng.standard_normal((15, 3)), cp.Variable((6, 3))
    penalty = cp.sum(cp.norm(X, 2, axis=1))
    return cp.Minimize(cp.sum_squares(A @ X - B) + t * penalty), [], (0.1, 25.0)


@model
def markowitz(rng, t):
    F, mean, w = rng.standard_normal((10, 12)) / 4, rng.random(10), cp.Variable(10, bounds=[0, 0.4])
    return cp.Maximize(mean @ w - t * cp.quad_form(w, F @ F.T)), [cp.sum(w) == 1], (0.05, 5.0)


@model
def moving_quadratic_form(rng, t):
    F, G, x = rng.standard_normal((5, 5)), rng.standard_normal((5, 2)), cp.Variable(5)
    risk = cp.quad_form(x, cp.psd_wrap(F @ F.T + t * (G @ G.T)))
    return cp.Minimize(risk), [cp.sum(x) == 1, x >= 0], (0.0, 3.0)


@model
def transport_lp(rng, t):
    cost, drift, plan = rng.random((4, 5)), rng.random((4, 5)), cp.Variable((4, 5), nonneg=True)
    constraints = [cp.sum(plan, axis=1) == 1 / 4, cp.sum(plan, axis=0) == 1 / 5]
    return cp.Minimize(cp.sum(cp.multiply(cost + t * drift, plan))), constraints, (0.0, 3.0)


@model
def chebyshev_fit(rng, t):
    A, b, d, x = rng.standard_normal((25, 4)), *rng.standard_normal((2, 25)), cp.Variable(4)
    return cp.Minimize(cp.norm_inf(A @ x - b - t * d)), [], (0.0, 2.0)


@model
def moving_polytope(rng, t):
    A, D, x = rng.standard_normal((30, 3)), rng.standard_normal((30, 3)), cp.Variable(3)
    return cp.Maximize(rng.standard_normal(3) @ x), [(A + t * D) @ x <= 1], (0.0, 1.0)


@model
def huber_fit(rng, t):
    A, b, x = rng.standard_normal((12, 3)), 2 * rng.standard_normal(12), cp.Variable(3)
    return cp.Minimize(cp.sum(cp.huber(A @ x - t * b, 1.0))), [], (0.2, 2.0)


@model
def support_vectors(rng, t):
    points = rng.standard_normal((20, 3))
    labels = np.sign(points[:, 0] + 0.7 * rng.standard_normal(20))
    w, bias = cp.Variable(3), cp.Variable()
    hinge = cp.sum(cp.pos(1 - cp.multiply(labels, points @ w + bias)))
    return cp.Minimize(cp.sum_squares(w) / 2 + t * hinge), [], (0.05, 2.0)


@model
def total_variation(rng, t):
    signal, x = np.repeat([0, 2.0, 1], 5) + 0.4 * rng.standard_normal(15), cp.Variable(15)
    return cp.Minimize(cp.sum_squares(x - signal) + t * cp.tv(x)), [], (0.01, 4.0)


@model
def geometric_mean(rng, t):
    A, x = rng.random((4, 3)), cp.Variable(3)
    return cp.Maximize(cp.geo_mean(x)), [A @ x <= 1 + t * rng.random(4)], (0.0, 5.0)


@model
def predictive_control(rng, t):
    A, B = np.array([[1, 0.3], [0, 1]]), np.array([[0.05], [0.3]])
    x, u = cp.Variable((2, 9)), cp.Variable((1, 8))
    start = t * np.array([1.0, 0.2 * rng.standard_normal()])
    constraints = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 1]
    return cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), constraints, (0.1, 4.0)


@model
def robust_pca(rng, t):
    data = np.outer(*rng.standard_normal((2, 5))) + 3 * (rng.random((5, 5)) < 0.15)
    L = cp.Variable((5, 5))
    return cp.Minimize(cp.normNuc(L) + t * cp.sum(cp.abs(data - L))), [], (0.25, 0.9)


@model
def sparse_pca(rng, t):
    F, X = rng.standard_normal((6, 9)), cp.Variable((6, 6), PSD=True)
    gain = cp.trace(F @ F.T @ X) / 9 - t * cp.sum(cp.abs(X))
    return cp.Maximize(gain), [cp.trace(X) == 1], (0.01, 0.6)


@model
def doubly_nonnegative(rng, t):
    C, D, X = symmetric(rng, 6), symmetric(rng, 6), cp.Variable((6, 6), symmetric=True)
    return cp.Minimize(cp.trace((C + t * D) @ X)), [X >> 0, X >= 0, cp.sum(X) == 1], (0.0, 1.0)


@model
def clustering(rng, t):
    points = rng.standard_normal((8, 2))
    apart = np.subtract.outer(*[np.repeat([0, 1.0], 4)] * 2) ** 2
    distances = ((points[:, None] - points) ** 2).sum(axis=2) + t * apart
    X = cp.Variable((8, 8), PSD=True)
    constraints = [X >= 0, cp.sum(X, axis=1) == 1, cp.trace(X) == 2]
    return cp.Minimize(cp.trace(distances @ X)), constraints, (0.0, 6.0)


@model
def fantope(rng, t):
    C, D, X = symmetric(rng, 7), symmetric(rng, 7), cp.Variable((7, 7), PSD=True)
    constraints = [X << np.eye(7), cp.trace(X) == 3, X >> 0]
    return cp.Maximize(cp.trace((C + t * D) @ X)), constraints, (0.0, 2.0)


@model
def bisection(rng, t):
    W, D = abs(symmetric(rng, 10)), abs(symmetric(rng, 10))
    X = cp.Variable((10, 10), PSD=True)
    constraints = [cp.diag(X) == 1, cp.sum(X) == 0]
    return cp.Maximize(cp.trace((W + t * D) @ X)), constraints, (0.0, 1.0)


@model
def symmetric_by_equation(rng, t):
    C, D, X = symmetric(rng, 6), symmetric(rng, 6), cp.Variable((6, 6))
    constraints = [X == X.T, X >> 0, cp.diag(X) == 1]
    return cp.Minimize(cp.trace(C @ X + t * (t * (D @ X)))), constraints, (0.0, 1.5)


@model
def common_lyapunov(rng, t):
    A, P = stable(rng, 4), cp.Variable((4, 4), symmetric=True)
    vertices = [A + t * 0.04 * rng.standard_normal((4, 4)) for _ in range(3)]
    constraints = [V.T @ P + P @ V << -np.eye(4) for V in vertices]
    return cp.Minimize(cp.trace(P)), [P >> 0, *constraints], (0.1, 1.0)


@model
def state_feedback_h2(rng, t):
    A, B = rng.standard_normal((4, 4)) / 2, rng.standard_normal((4, 2))
    X, Y, W = cp.Variable((4, 4), PSD=True), cp.Variable((2, 4)), cp.Variable((2, 2), PSD=True)
    flow = (A + t * np.eye(4) / 4) @ X + B @ Y
    constraints = [flow + flow.T + np.eye(4) << 0, cp.bmat([[W, Y], [Y.T, X]]) >> 0]
    return cp.Minimize(cp.trace(X) + cp.trace(W)), constraints, (0.0, 1.0)


@model
def hinf_norm(rng, t):
    A, B, C = stable(rng, 4), rng.standard_normal((4, 2)), rng.standard_normal((1, 4))
    A, P, gamma = A - t * np.eye(4), cp.Variable((4, 4), symmetric=True), cp.Variable()
    lmi = cp.bmat([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -gamma * np.eye(2)]])
    return cp.Minimize(gamma), [lmi << 0, P >> 0], (0.0, 1.0)


@model
def diagonal_scaling(rng, t):
    F, d = rng.standard_normal((5, 7)), cp.Variable((5, 5), diag=True)
    covariance = F @ F.T + t * np.eye(5)
    return cp.Maximize(cp.trace(d)), [d >> 0, covariance - d >> 0], (0.0, 2.0)


@model
def banded_completion(rng, t):
    band = np.nonzero(abs(np.subtract.outer(np.arange(5), np.arange(5))) <= 1)
    X, target = cp.Variable((5, 5), sparsity=band), symmetric(rng, 5)
    return cp.Minimize(cp.sum_squares(X - target - t * np.eye(5))), [X >> 0], (0.0, 2.0)


@model
def batched_blocks(rng, t):
    C, D = (np.array([symmetric(rng, 3) for _ in range(8)]) for _ in range(2))
    X = cp.Variable((8, 3, 3), symmetric=True)
    constraints = [X >> 0, cp.sum(X, axis=0) == np.eye(3)]
    return cp.Minimize(cp.sum(cp.multiply(C + t * D, X))), constraints, (0.0, 1.0)


@model
def many_inequalities(rng, t):
    x = cp.Variable(5)
    maps = [np.array([symmetric(rng, 3).ravel() for _ in range(5)]).T for _ in range(40)]
    constraints = [cp.reshape(F @ x, (3, 3), order="C") << np.eye(3) for F in maps]
    return (
        cp.Maximize((rng.standard_normal(5) + t * rng.standard_normal(5)) @ x),
        constraints,
        (0, 1),
    )


@model
def a_optimal_design(rng, t):
    V, w = rng.standard_normal((3, 8)), cp.Variable(8, nonneg=True)
    information = V @ cp.diag(w) @ V.T + t * np.eye(3)
    return cp.Minimize(cp.tr_inv(information)), [cp.sum(w) == 1], (0.0, 2.0)


@model
def algebraic_connectivity(rng, t):
    edges = [(i, j) for i in range(6) for j in range(i) if j == i - 1 or rng.random() < 0.4]
    B = np.array([np.eye(6)[i] - np.eye(6)[j] for i, j in edges]).T
    w = cp.Variable(len(edges), nonneg=True)
    cost = (1 + t * rng.random(len(edges))) @ w
    return cp.Maximize(cp.lambda_min(B @ cp.diag(w) @ B.T + np.ones((6, 6)))), [cost <= 1], (0, 3)


@model
def trust_region(rng, t):
    Q, g, X = symmetric(rng, 4), rng.standard_normal(4), cp.Variable((5, 5), PSD=True)
    value = cp.trace(Q @ X[1:, 1:]) + 2 * g @ X[0, 1:]
    return cp.Minimize(value), [X[0, 0] == 1, cp.trace(X[1:, 1:]) <= t**2], (0.1, 3.0)


@model
def moment_bound(rng, t):
    y = cp.Variable(7)
    hankel = cp.bmat([[y[i + j] for j in range(4)] for i in range(4)])
    localising = cp.bmat([[4 * y[i + j] - y[i + j + 2] for j in range(3)] for i in range(3)])
    value = rng.standard_normal(7) @ y + (t - 2) * y[1]
    return cp.Minimize(value), [y[0] == 1, hankel >> 0, localising >> 0], (0.0, 4.0)


@model
def mixed_unit_covariance(rng, t):
    deviation, X = np.logspace(-2, 3, 6), cp.Variable((6, 6), PSD=True)
    C, D = (symmetric(rng, 6) / np.outer(deviation, deviation) for _ in range(2))
    return cp.Minimize(cp.trace((C + t * D) @ X)), [cp.diag(X) == deviation**2], (0.0, 1.0)


@model
def mixed_unit_lyapunov(rng, t):
    units = np.logspace(-1.5, 1.5, 4)
    A = (stable(rng, 4) - t * np.eye(4)) @ np.diag(units)
    A, P = np.diag(1 / units) @ A, cp.Variable((4, 4), symmetric=True)
    constraints = [A.T @ P + P @ A + np.diag(units**2) << 0]
    return cp.Minimize(cp.trace(np.diag(units**-2.0) @ P)), constraints, (0.0, 1.0)


@model
def loose_bounds(rng, t):
    C, D, X = symmetric(rng, 5), symmetric(rng, 5), cp.Variable((5, 5), PSD=True)
    constraints = [cp.diag(X) == 1, cp.trace(X) <= 1e6, X[0, 1] >= -1e5, X[1, 2] <= np.inf]
    return cp.Minimize(cp.trace((C + t * D) @ X) / (1 + t)), constraints, (0.0, 1.0)


@model
def kinked_cost(rng, t):
    C, D, X = symmetric(rng, 6), symmetric(rng, 6), cp.Variable((6, 6), PSD=True)
    cost = C + cp.abs(t - 0.3) * D + cp.maximum(t, 0.77) * sp.eye_array(6).toarray()[::-1]
    return cp.Minimize(cp.trace(cost @ X)), [cp.diag(X) == 1], (0.0, 1.0)


@model
def state_discrimination(rng, t):
    states = [(1 - t) * density(rng, 3, 1) + t * density(rng, 3, 3) for _ in range(4)]
    povm = [cp.Variable((3, 3), hermitian=True) for _ in states]
    success = sum(cp.real(cp.trace(state @ M)) for state, M in zip(states, povm, strict=True))
    return cp.Maximize(success / 4), [M >> 0 for M in povm] + [sum(povm) == np.eye(3)], (0, 1)


@model
def fidelity(rng, t):
    rho, sigma = density(rng, 3, 3), (1 - t) * density(rng, 3, 3) + t * np.eye(3) / 3
    X = cp.Variable((3, 3), complex=True)
    return cp.Maximize(cp.real(cp.trace(X))), [cp.bmat([[rho, X], [X.H, sigma]]) >> 0], (0, 1)


@model
def entanglement_robustness(rng, t):
    state = t * density(rng, 4, 1) + (1 - t) * np.eye(4) / 4
    noise = cp.Variable((4, 4), hermitian=True)
    constraints = [noise >> 0, cp.partial_transpose(state + noise, (2, 2), 1) >> 0]
    return cp.Minimize(cp.real(cp.trace(noise))), constraints, (0.0, 1.0)


@model
def channel_recovery(rng, t):
    target = t * density(rng, 4, 2) + (1 - t) * density(rng, 4, 1)
    choi = cp.Variable((4, 4), hermitian=True)
    constraints = [choi >> 0, cp.partial_trace(choi, (2, 2), 1) == np.eye(2)]
    return cp.Maximize(cp.real(cp.trace(target @ choi))), constraints, (0.0, 1.0)


@model
def complex_norms(rng, t):
    A, H, X = complex_normal(rng, 3, 2), hermitian(rng, 3), cp.Variable((3, 2), complex=True)
    d = cp.Variable(3)
    value = cp.sum_squares(X - A) + t * cp.normNuc(X) + cp.lambda_max(H + cp.diag(d))
    return cp.Minimize(value), [cp.sum(d) == cp.real(X[0, 0]), cp.sigma_max(X) <= 1.5], (0.1, 3)


@model
def beam_pattern(rng, t):
    steering = np.exp(1j * np.pi * np.outer(np.linspace(0.35, 1, 9), np.arange(6)))
    w = cp.Variable(6, complex=True)
    constraints = [cp.sum(cp.multiply(1 + 0.1 * rng.random(6), w)) == 1, cp.norm(w) <= t]
    return cp.Minimize(cp.max(cp.abs(steering @ w))), constraints, (0.42, 1.0)


@model
def toeplitz_denoising(rng, t):
    tones = np.exp(1j * np.outer(np.arange(6), [0.6, 2.0])) @ [1.0, 0.6]
    signal, T = tones + 0.1 * complex_normal(rng, 6), cp.Variable((7, 7), hermitian=True)
    value = cp.sum_squares(T[:6, 6] - signal) + t * cp.real(T[0, 0] + T[6, 6])
    return cp.Minimize(value), [T >> 0, T[:5, :5] == T[1:6, 1:6]], (0.1, 3.0)
