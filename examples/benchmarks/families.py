"""Problem families for the benchmarks.

Each function draws its data at once and returns a builder of `(problem, t)` on the span (0, 1), so
that a timer sees a fresh `cp.Problem` and none of the random numbers.
"""

import cvxpy as cp
import numpy as np

SPAN = (0.0, 1.0)


def maxcut_weights(n, seed):
    """Weights at t = 0 and their slope, drawn from the law that Bellon et al. experiment with."""
    rng = np.random.default_rng(seed)
    present = rng.random((n, n)) < 0.5
    start = present * rng.normal(0, 10, (n, n))
    slope = present * rng.uniform(0, 10, (n, n))
    return abs(start - start.T), abs(slope - slope.T)


def maxcut(n, seed):
    W0, W1 = maxcut_weights(n, seed)

    def build():
        t, X = cp.Parameter(), cp.Variable((n, n), PSD=True)
        return cp.Problem(cp.Minimize(cp.trace((W0 + t * W1) @ X)), [cp.diag(X) == 1]), t

    return build


def phase_synchronisation(n, seed):
    """Hermitian: recover n phases from pairwise measurements whose noise grows."""
    rng = np.random.default_rng(seed)
    phases = np.exp(2j * np.pi * rng.random(n))
    noise = rng.standard_normal((n, n)) + 1j * rng.standard_normal((n, n))
    noise = (noise + noise.conj().T) / 2 * np.sqrt(n)
    C0, C1 = np.outer(phases, phases.conj()) + 0.2 * noise, 0.6 * noise

    def build():
        t, X = cp.Parameter(), cp.Variable((n, n), hermitian=True)
        objective = cp.Maximize(cp.real(cp.trace((C0 + t * C1) @ X)))
        return cp.Problem(objective, [X >> 0, cp.diag(X) == 1]), t

    return build


def symmetric(rng, *shape):
    M = rng.standard_normal(shape)
    return (M + M.swapaxes(-1, -2)) / 2


def eigenvalue_design(n, seed):
    """Dense data: the least largest eigenvalue of F0 + t·F1 + Σ xᵢ·Aᵢ over n variables."""
    rng = np.random.default_rng(seed)
    F0, F1, A = symmetric(rng, n, n), symmetric(rng, n, n) / 2, symmetric(rng, n, n, n)
    A = A.reshape(n, n * n).T

    def build():
        t, x, level = cp.Parameter(), cp.Variable(n), cp.Variable()
        pencil = F0 + t * F1 + cp.reshape(A @ x, (n, n), order="C")
        return cp.Problem(cp.Minimize(level), [pencil << level * np.eye(n)]), t

    return build


def scenarios(count, seed, variables=60, order=4):
    """Many small blocks: one design must satisfy a matrix inequality in each of `count` scenarios,
    while its prices drift."""
    rng = np.random.default_rng(seed)
    maps = symmetric(rng, count, variables, order, order).reshape(count, variables, -1)
    price, drift = rng.standard_normal((2, variables))

    def build():
        t, x = cp.Parameter(), cp.Variable(variables)
        constraints = [cp.reshape(x @ F, (order, order), order="C") << np.eye(order) for F in maps]
        return cp.Problem(cp.Maximize((price + 0.5 * t * drift) @ x), constraints), t

    return build
