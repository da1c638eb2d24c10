"""Models with log-determinants, entropies and power cones."""

import cvxpy as cp
import numpy as np
from scipy.linalg import logm
from scipy.special import logsumexp

from .menagerie import complex_normal
from .zoo import Model

UNIT = (0.0, 1.0)
NOISE_LEVELS = np.array([0.5, 1.0, 1.75, 3.0])
ENERGIES = np.array([0.0, 0.4, 1.0, 2.5])


def water_level(power):
    """The level that spends the power over `NOISE_LEVELS`."""
    used = np.arange(1, len(NOISE_LEVELS) + 1)
    return ((power + NOISE_LEVELS.cumsum()) / used).min()


def water_filling(matrix=False):
    t, p = cp.Parameter(), cp.Variable(4, nonneg=True, name="p")
    rate = cp.log_det(cp.diag(NOISE_LEVELS + p)) if matrix else cp.sum(cp.log(NOISE_LEVELS + p))
    problem = cp.Problem(cp.Maximize(rate), [cp.sum(p) <= t])
    return Model(problem, t, (0.1, 8.0), lambda s: np.log(NOISE_LEVELS.clip(water_level(s))).sum())


def gibbs(span=(2.0, 0.05)):
    """The distribution of least free energy at the temperature t."""
    t, p = cp.Parameter(nonneg=True), cp.Variable(4, nonneg=True, name="p")
    problem = cp.Problem(cp.Minimize(ENERGIES @ p - t * cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    return Model(problem, t, span, lambda s: -s * logsumexp(-ENERGIES / s))


def lasso_pair(correlation=0.6):
    """The graphical lasso of two variables, whose edge enters at t = |correlation|."""
    S = np.array([[1.0, correlation], [np.conj(correlation), 2.0]])
    t, K = cp.Parameter(nonneg=True), cp.Variable((2, 2), hermitian=np.iscomplexobj(S), name="K")
    if not np.iscomplexobj(S):
        K = cp.Variable((2, 2), PSD=True, name="K")
    fit = cp.trace(S @ K)
    gain = cp.log_det(K) - (cp.real(fit) if K.is_complex() else fit) - 2 * t * cp.abs(K[0, 1])

    def exact(s):
        return -2 - np.log(2 - max(abs(correlation) - s, 0) ** 2)

    return Model(cp.Problem(cp.Maximize(gain)), t, (1.0, 0.1), exact)


def graphical_lasso(n=6, seed=0):
    S = np.cov(np.random.default_rng(seed).standard_normal((n, 3 * n)))
    t, K = cp.Parameter(nonneg=True), cp.Variable((n, n), PSD=True)
    gain = cp.log_det(K) - cp.trace(S @ K) - t * cp.sum(cp.abs(K))
    return Model(cp.Problem(cp.Maximize(gain)), t, (0.6, 0.05))


def ellipsoid(n=3, seed=0):
    rng = np.random.default_rng(seed)
    t, A, b = cp.Parameter(), cp.Variable((n, n), PSD=True), cp.Variable((n, 1))
    cloud = rng.standard_normal((n, 6 * n)) + t * rng.standard_normal((n, 6 * n))
    inside = cp.norm(A @ cloud + b, axis=0) <= 1
    return Model(cp.Problem(cp.Maximize(cp.log_det(A)), [inside]), t, UNIT)


def experiment_design(n=4, seed=0):
    rng = np.random.default_rng(seed)
    t, w = cp.Parameter(), cp.Variable(5 * n, nonneg=True)
    V = rng.standard_normal((n, 5 * n)) + t * rng.standard_normal((n, 5 * n))
    return Model(
        cp.Problem(cp.Maximize(cp.log_det(V @ cp.diag(w) @ V.T)), [cp.sum(w) == 1]), t, UNIT
    )


def broadcast_channel(n=3, seed=0):
    """Two Hermitian determinants of one order, with weights that move."""
    rng, t = np.random.default_rng(seed), cp.Parameter(nonneg=True)
    H, Q = complex_normal(rng, 2 * n, n), [cp.Variable((n, n), hermitian=True) for _ in range(2)]
    first, second = (G @ X @ G.conj().T for G, X in zip(np.split(H, 2), Q, strict=True))
    rate = t * cp.log_det(np.eye(n) + first) + cp.log_det(np.eye(n) + first + second)
    power = cp.real(cp.trace(Q[0] + Q[1])) <= 1
    return Model(cp.Problem(cp.Maximize(rate), [power, Q[0] >> 0, Q[1] >> 0]), t, (0.1, 2.0))


def least_volume(n=3, seed=0, lmi=False):
    """A bound on the determinant that is slack at first, and then binds."""
    rng, t = np.random.default_rng(seed), cp.Parameter()
    if lmi:
        x, F = cp.Variable(2), rng.standard_normal((2, n, n)) / n
        X = np.eye(n) + x[0] * (F[0] + F[0].T) + x[1] * F[1] @ F[1].T
        cost = cp.sum_squares(x - [0.1, 0.2])
    else:
        X = cp.Variable((n, n), symmetric=True)
        cost = cp.sum_squares(X - np.eye(n) - 0.1 * rng.standard_normal((n, n)))
    return Model(cp.Problem(cp.Minimize(cost), [cp.log_det(X) >= t]), t, (-1.5, 1.5))


def logistic(n=5, seed=0, span=(6.0, 0.3)):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((8 * n, n))
    signed = np.sign(A[:, :2].sum(axis=1) + 0.5 * rng.standard_normal(8 * n))[:, None] * A
    t, x = cp.Parameter(nonneg=True), cp.Variable(n)
    return Model(
        cp.Problem(cp.Minimize(cp.sum(cp.logistic(-signed @ x)) + t * cp.norm1(x))), t, span
    )


def softmax(n=3, seed=0):
    rng = np.random.default_rng(seed)
    A, labels = rng.standard_normal((8 * n, n)), np.eye(3)[rng.integers(0, 3, 8 * n)]
    t, W = cp.Parameter(nonneg=True), cp.Variable((n, 3))
    loss = cp.sum(cp.log_sum_exp(A @ W, axis=1)) - cp.sum(cp.multiply(labels, A @ W))
    return Model(cp.Problem(cp.Minimize(loss + t * cp.sum_squares(W))), t, (5.0, 0.1))


def poisson(n=4, seed=0):
    """Counts, some of them zero, under the divergence of Kullback and Leibler."""
    rng = np.random.default_rng(seed)
    A = rng.random((4 * n, n))
    counts, t, x = rng.poisson(A @ rng.random(n)), cp.Parameter(nonneg=True), cp.Variable(n)
    loss = cp.sum(cp.kl_div(counts, A @ x + 0.1)) + t * cp.sum(x)
    return Model(cp.Problem(cp.Minimize(loss), [x >= 0]), t, (0.0, 20.0))


def transport(n=4, seed=0):
    """Entropic transport, whose plan has entries far below the tolerance."""
    rng = np.random.default_rng(seed)
    t, P, mass = cp.Parameter(nonneg=True), cp.Variable((n, n)), rng.dirichlet(5 * np.ones(n), 2)
    cost = cp.sum(cp.multiply(rng.random((n, n)), P)) - t * cp.sum(cp.entr(P))
    margins = [cp.sum(P, axis=0) == mass[0], cp.sum(P, axis=1) == mass[1]]
    return Model(cp.Problem(cp.Minimize(cost), margins), t, (1.0, 0.01))


def geometric_program(n=4, seed=0):
    """Posynomial constraints, of which some are slack."""
    rng, t, x = np.random.default_rng(seed), cp.Parameter(), cp.Variable(n)
    bounds = [cp.log_sum_exp(rng.standard_normal((3, n)) @ x) <= 2 for _ in range(2 * n)]
    cost = (rng.standard_normal(n) + 2 * t * rng.standard_normal(n)) @ x
    return Model(cp.Problem(cp.Minimize(cost), bounds), t, UNIT)


def channel_capacity(n=5, seed=0):
    rng, t, p = np.random.default_rng(seed), cp.Parameter(), cp.Variable(n, nonneg=True)
    channel = rng.dirichlet(np.ones(n), n).T
    information = cp.sum(cp.entr(channel @ p)) + (channel * np.log(channel)).sum(axis=0) @ p
    constraints = [cp.sum(p) == 1, np.arange(n) @ p <= t]
    return Model(cp.Problem(cp.Maximize(information), constraints), t, (0.1, n))


def switching_off():
    """A relative entropy whose two arguments reach zero together, at t = 1."""
    t, x, y = cp.Parameter(), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.rel_entr(x, y) + y + (t - 2) * x + cp.square(x)))
    return Model(problem, t, (-1.0, 2.0), lambda s: -(max(1 - s, 0) ** 2) / 4)


def norm_fit(n=4, seed=0, p=3.0):
    """Residuals that change sign, where a power cone passes through an edge."""
    rng, t, x = np.random.default_rng(seed), cp.Parameter(), cp.Variable(n)
    target = rng.standard_normal(3 * n) + t * rng.standard_normal(3 * n)
    misfit = cp.pnorm(rng.standard_normal((3 * n, n)) @ x - target, p, approx=False)
    return Model(cp.Problem(cp.Minimize(misfit)), t, UNIT)


def market_impact(n=5, seed=0):
    """A cost of the power 3/2 with a spread, so that trades stay at zero for a while."""
    rng, t, x = np.random.default_rng(seed), cp.Parameter(), cp.Variable(n)
    gain = rng.standard_normal(n)
    cost = cp.sum(cp.power(cp.abs(x), 1.5, approx=False)) + 0.5 * cp.norm1(x) - t * gain @ x

    def exact(s):
        return -4 / 27 * np.sum((s * abs(gain) - 0.5).clip(0) ** 3)

    return Model(cp.Problem(cp.Minimize(cost)), t, (0.0, 3.0), exact)


def cobb_douglas(n=4, seed=0):
    rng, t, x = np.random.default_rng(seed), cp.Parameter(), cp.Variable(n)
    weights, (first, change) = np.arange(1, n + 1), rng.random((2, n)) + 0.5
    utility, share = cp.geo_mean(x, weights, approx=False), weights / weights.sum()
    problem = cp.Problem(cp.Maximize(utility), [(first + t * change) @ x <= 1])
    return Model(problem, t, UNIT, lambda s: np.prod((share / (first + s * change)) ** share))


def thermal_state(n=3, seed=0, hermitian=False):
    H = complex_normal(np.random.default_rng(seed), n, n)
    H = (H + H.conj().T if hermitian else H.real + H.real.T) / 2
    t, rho = cp.Parameter(nonneg=True), cp.Variable((n, n), hermitian=hermitian)
    rho = rho if hermitian else cp.Variable((n, n), symmetric=True)
    energy, trace = (cp.real(v) if hermitian else v for v in (cp.trace(H @ rho), cp.trace(rho)))
    problem = cp.Problem(cp.Minimize(energy - t * cp.von_neumann_entr(rho)), [trace == 1])
    return Model(problem, t, (2.0, 0.5), lambda s: -s * logsumexp(-np.linalg.eigvalsh(H) / s))


def nearest_state(n=2, seed=0, hermitian=False):
    """The least relative entropy to a given state, plus an energy."""
    F, H = complex_normal(np.random.default_rng(seed), 2 * n, n).reshape(2, n, n)
    F, H = (F, H) if hermitian else (F.real, H.real)
    sigma, H = F @ F.conj().T / n + np.eye(n), (H + H.conj().T) / 2
    t, rho = (
        cp.Parameter(),
        cp.Variable((n, n), **{"hermitian" if hermitian else "symmetric": True}),
    )
    energy, trace = (cp.real(v) if hermitian else v for v in (cp.trace(H @ rho), cp.trace(rho)))
    cost = cp.quantum_rel_entr(rho, sigma) + t * energy
    problem = cp.Problem(cp.Minimize(cost), [trace == 1])
    return Model(problem, t, UNIT, lambda s: -logsumexp(np.linalg.eigvalsh(logm(sigma) - s * H)))


SMOOTH = {
    "water_filling": water_filling,
    "water_filling_by_determinant": lambda: water_filling(matrix=True),
    "gibbs": gibbs,
    "frozen_gibbs": lambda: gibbs((0.5, 0.005)),
    "lasso_pair": lasso_pair,
    "complex_lasso_pair": lambda: lasso_pair(0.36 + 0.48j),
    "graphical_lasso": graphical_lasso,
    "ellipsoid": ellipsoid,
    "experiment_design": experiment_design,
    "broadcast_channel": broadcast_channel,
    "least_volume": least_volume,
    "least_volume_of_lmi": lambda: least_volume(lmi=True),
    "logistic": logistic,
    "nearly_separated": lambda: logistic(8, span=(1.0, 0.001)),
    "softmax": softmax,
    "poisson": poisson,
    "transport": transport,
    "geometric_program": geometric_program,
    "channel_capacity": channel_capacity,
    "switching_off": switching_off,
    "cubic_fit": norm_fit,
    "robust_fit": lambda: norm_fit(p=1.5),
    "market_impact": market_impact,
    "cobb_douglas": cobb_douglas,
    "thermal_state": thermal_state,
    "complex_thermal_state": lambda: thermal_state(2, hermitian=True),
}
