"""Problem families for the benchmarks.

Each function draws its data at once and returns a builder of `(problem, t)` on the span (0, 1), so
that a timer sees a fresh `cp.Problem` and none of the random numbers.
"""

import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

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


def power_flow(buses, seed):
    """Optimal power flow as the load grows: a square lattice with 40% of its columns' lines."""
    rng = np.random.default_rng(seed)
    lattice = np.arange(buses).reshape(math.isqrt(buses), -1)
    across = rng.random(lattice[1:].shape) < 0.4
    across[:, 0] = True
    start = np.concatenate((lattice[:, :-1].ravel(), lattice[:-1][across]))
    end = np.concatenate((lattice[:, 1:].ravel(), lattice[1:][across]))
    identity = sp.eye_array(buses, format="csr")
    incidence = identity[start] - identity[end]
    lines = sp.diags_array(1 / (rng.uniform(0.02, 0.1, len(start)) * (0.3 - 1j)))
    conjugate_admittance = incidence.T @ lines @ incidence
    plants = identity[rng.choice(buses, buses // 10, replace=False)]
    price, load = rng.uniform(20, 40, buses // 10), rng.uniform(0.02, 0.08, buses) * (1 + 0.3j)

    def build():
        t, W = cp.Parameter(), cp.Variable((buses, buses), hermitian=True)
        p, q = cp.Variable(len(price)), cp.Variable(len(price))
        supply = (p + 1j * q) @ plants - (0.8 + 0.2 * t) * load
        voltage = cp.real(cp.diag(W))
        rows = [W >> 0, cp.diag(W @ conjugate_admittance) == supply, p >= 0, p <= 1]
        rows += [voltage >= 0.9**2, voltage <= 1.1**2]
        return cp.Problem(cp.Minimize(price @ p + 10 * cp.sum_squares(p)), rows), t

    return build


def covariance_steering(stages, seed):
    """A chain of blocks: narrow the spread of a noisy cart in the plane, with the least force."""
    rng, h = np.random.default_rng(seed), 3 / stages
    drift = np.eye(4, k=2) + 0.1 * rng.standard_normal((4, 4))
    transition = np.eye(4, 6) + h * np.hstack((drift, np.eye(4, 2, k=-2)))

    def build():
        t, spread, cost, rows = cp.Parameter(), np.eye(4), [], []
        for _ in range(stages):
            state_and_force = cp.Variable((6, 6), PSD=True)
            rows.append(state_and_force[:4, :4] == spread)
            spread = transition @ state_and_force @ transition.T + (0.01 + 0.07 * t) * h * np.eye(4)
            cost.append(cp.trace(state_and_force))
        return cp.Problem(cp.Minimize(h * sum(cost)), [*rows, spread << 0.25 * np.eye(4)]), t

    return build


def ring_synchronisation(n, seed):
    """One huge Hermitian block: phases on a ring, each measured against two of its neighbours."""
    rng = np.random.default_rng(seed)
    i = np.tile(np.arange(n), 2)
    j = (i + np.append(np.ones(n, int), rng.integers(2, 16, n))) % n
    phases = np.exp(2j * np.pi * rng.random(n))
    noise = rng.standard_normal(2 * n) + 1j * rng.standard_normal(2 * n)
    measured = phases[i] * phases[j].conj() + 0.05 * noise, 0.15 * noise
    halves = [sp.csr_array((values, (i, j)), (n, n)) for values in measured]
    C0, C1 = (half + half.conj().T for half in halves)

    def build():
        t, X = cp.Parameter(), cp.Variable((n, n), hermitian=True)
        objective = cp.Maximize(cp.real(cp.trace((C0 + t * C1) @ X)))
        return cp.Problem(objective, [X >> 0, cp.real(cp.diag(X)) == 1]), t

    return build
