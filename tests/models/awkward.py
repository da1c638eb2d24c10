"""Models whose statuses, values or ranks are hard to get right."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as la

from .zoo import Model


def decay_rate_feasibility(n=4, seed=0):
    """Is there a Lyapunov matrix for decay rate t? Yes up to the slowest pole, at 0.73."""
    S = np.eye(n) + 0.5 * np.random.default_rng(seed).standard_normal((n, n))
    A = S @ la.block_diag([[-0.73, 2], [-2, -0.73]], *np.linspace(-1.5, -4, n - 2)) @ la.inv(S)
    t, P = cp.Parameter(), cp.Variable((n, n), symmetric=True)
    problem = cp.Problem(cp.Minimize(0), [P >> np.eye(n), A.T @ P + P @ A + 2 * t * P << 0])
    return Model(problem, t, (0, 1), lambda s: 0.0 if s <= 0.73 else np.inf)


def decay_rate_least_trace(n=4, seed=0):
    """The same question with the least trace as objective; it has no solution beyond 0.73."""
    model = decay_rate_feasibility(n, seed)
    feasibility, t, span = model.problem, model.t, model.span
    (P,) = feasibility.variables()
    return Model(cp.Problem(cp.Minimize(cp.trace(P)), feasibility.constraints), t, span, None)


def tilted_bell_inequality():
    """Level 2 of the moment hierarchy for a Bell expression with a marginal weighted by t."""

    def reduce(word):
        out = []
        for letter in word:
            out = out[:-1] if out[-1:] == [letter] else [*out, letter]
        return tuple(out)

    local = [(), (0,), (1,), (0, 1), (1, 0)]
    words = [(a, b) for a in local for b in local if len(a) + len(b) <= 2]
    t, G = cp.Parameter(), cp.Variable((len(words),) * 2, PSD=True)
    first, constraints = {}, [G[0, 0] == 1]
    for i, j in itertools.combinations_with_replacement(range(len(words)), 2):
        a, b = (reduce(words[i][k][::-1] + words[j][k]) for k in range(2))
        key = min((a, b), (a[::-1], b[::-1]))
        if first.setdefault(key, (i, j)) != (i, j):
            constraints.append(G[i, j] == G[first[key]])
    bell = t * G[first[(0,), ()]] + sum(
        (-1) ** (x * y) * G[first[(x,), (y,)]] for x in (0, 1) for y in (0, 1)
    )

    def exact(s):
        return np.sqrt(8 + 2 * s * s) if s < 2 else 2 + s

    return Model(cp.Problem(cp.Maximize(bell), constraints), t, (0, 3), exact)


def range_difference_fix(size=1.0):
    """Locate a moving source from exact range differences to five stations on a 200 m site."""
    stations = size * np.array([[0, 0], [200, 0], [200, 200], [0, 200], [90, -40.0]])
    t = cp.Parameter()
    source = size * (np.array([20, 30]) + t * np.array([150, 110]))
    ranges = [cp.norm(source - s) for s in stations]
    Y = cp.Variable((4, 4), PSD=True)  # (x, y, range to the first station, 1) times its transpose
    misfit = 0
    for s, r in zip(stations[1:], ranges[1:], strict=True):
        d = r - ranges[0]
        row = cp.hstack([2 * s[0], 2 * s[1], 2 * d, d**2 - s @ s])
        misfit += row @ Y @ row
    constraints = [Y[3, 3] == 1, Y[0, 0] + Y[1, 1] == Y[2, 2], Y[2, 3] >= 0]
    return Model(cp.Problem(cp.Minimize(misfit), constraints), t, (0, 1), lambda s: 0.0)


def unambiguous_discrimination():
    """Tell three pure states apart without error, as they close in on a common axis."""
    t = cp.Parameter()
    U = la.qr(np.random.default_rng(0).standard_normal((3, 3, 2)) @ [1, 1j])[0]
    axis, states = U[:, 2], []
    for k in range(3):
        side = U @ [np.cos(2 * np.pi * k / 3), np.sin(2 * np.pi * k / 3), 0]
        cross = np.outer(side, axis.conj())
        mixed = cp.sqrt(t - t**2) * (cross + cross.conj().T)
        states.append(
            (1 - t) * np.outer(side, side.conj()) + t * np.outer(axis, axis.conj()) + mixed
        )
    E = [cp.Variable((3, 3), hermitian=True) for _ in range(4)]
    constraints = [M >> 0 for M in E] + [sum(E) == np.eye(3)]
    constraints += [
        cp.real(cp.trace(states[i] @ E[j])) == 0 for i, j in itertools.permutations(range(3), 2)
    ]
    success = sum(cp.real(cp.trace(states[i] @ E[i])) for i in range(3)) / 3
    return Model(
        cp.Problem(cp.Maximize(success), constraints),
        t,
        (0.05, 0.95),
        lambda s: min(3 * s, 1.5 * (1 - s)),
    )
