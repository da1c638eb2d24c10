"""Random problems of mixed cones with a planted solution, written in equivalent ways."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxpy_tv as tv

from ..checks import assert_close
from ..models.menagerie import complex_normal

TIMES = np.linspace(0, 1, 9)
SYMMETRIC = st.tuples(st.sampled_from(["nonneg", "soc", "psd", "hermitian"]), st.integers(2, 4))
# A curved cone has three entries, and is named with the face that holds the planted solution.
FACES = ["apex", "inside", "rays", "first edge", "second edge"]
CURVED = [(f"{cone} {face}", 3) for cone in ("exp", "power") for face in FACES]
CONES = st.lists(SYMMETRIC | st.sampled_from(CURVED), min_size=1, max_size=3)
ALPHA = 0.3
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def flat(M):
    return np.concatenate((M.real.ravel(), M.imag.ravel())) if np.iscomplexobj(M) else M.ravel()


def curved_block(rng, kind):
    """Complementary x and z on one face of a curved cone, and a point inside both cones."""
    cone, face = kind.split(" ", 1)
    angle, zero = rng.uniform(-2, 2), np.zeros(3)
    if cone == "exp":
        centre = np.array([-1.0, 0.5, 1.25])
        rays = [angle, 1, np.exp(angle)], [-1, angle - 1, np.exp(-angle)]
        edges = ([-1, 0, 2], [0, 1, 0]), ([-1, 0, 0], [0, 1, 2])
    else:
        centre, (x1, x2) = np.array([1.0, 1.0, 0.0]), np.exp([(1 - ALPHA) * angle, -ALPHA * angle])
        rays = [x1, x2, 1], [ALPHA / x1, (1 - ALPHA) / x2, -1]
        edges = ([1, 0, 0], [0, 2, 0]), ([0, 1, 0], [2, 0, 0])
    pairs = dict(zip(FACES, [(zero, centre), (centre, zero), rays, *edges], strict=True))
    return *np.array(pairs[face], float), centre, lambda: rng.standard_normal(3)


def in_curved_cone(kind, v, dual=False):
    if kind.startswith("exp"):
        return cp.ExpCone(v[0] - v[1], -v[0], v[2]) if dual else cp.ExpCone(v[0], v[1], v[2])
    first, second = (v[0] / ALPHA, v[1] / (1 - ALPHA)) if dual else (v[0], v[1])
    return cp.PowCone3D(first, second, v[2], ALPHA)


def planted_block(rng, kind, n):
    """Complementary x and z, the cone's identity, and a maker of random elements."""
    if (kind, n) in CURVED:
        return curved_block(rng, kind)
    if kind == "nonneg":
        active = rng.random(n) < 0.5
        return (
            active * rng.uniform(0.5, 2, n),
            ~active * rng.uniform(0.5, 2, n),
            np.ones(n),
            lambda: rng.standard_normal(n),
        )
    if kind == "soc":
        g = rng.standard_normal(n - 1)
        g /= np.linalg.norm(g)
        return np.r_[1, g], 2 * np.r_[1, -g], np.eye(n)[0], lambda: rng.standard_normal(n)

    def element():
        M = complex_normal(rng, n, n) if kind == "hermitian" else rng.standard_normal((n, n))
        return (M + M.conj().T) / 2

    Q, rank = np.linalg.eigh(element())[1], rng.integers(0, n + 1)
    x, z = (
        flat(V * rng.uniform(0.5, 2, V.shape[1]) @ V.conj().T) for V in (Q[:, :rank], Q[:, rank:])
    )
    return x, z, flat(Q @ Q.conj().T).round(), lambda: flat(element())


@dataclass
class Planted:
    """min (c + t·dc)·x with A·x = b + t·db. At t = 0 the solution is planted, and at t = 1 both
    sides have an interior point."""

    cones: list
    A: np.ndarray
    b: np.ndarray
    db: np.ndarray
    c: np.ndarray
    dc: np.ndarray
    value: float

    @staticmethod
    def draw(cones, seed):
        rng = np.random.default_rng(seed)
        *vectors, makers = zip(*(planted_block(rng, *cone) for cone in cones), strict=True)
        x, z, identity = map(np.concatenate, vectors)
        m = int(rng.integers(1, sum(n for _, n in cones)))
        A = np.array([identity] + [np.concatenate([make() for make in makers]) for _ in range(m)])
        c = z + rng.standard_normal(m + 1) @ A
        dc = np.concatenate([make() for make in makers])
        return Planted(cones, A, A @ x, 0.3 * A @ identity, c, dc, c @ x)

    def primal(self, t, rows=slice(None), scale=1.0):
        pieces, constraints = [], []
        for kind, n in self.cones:
            if (kind, n) in CURVED:
                pieces.append(x := cp.Variable(3))
                constraints.append(in_curved_cone(kind, x))
            elif kind in ("nonneg", "soc"):
                pieces.append(x := cp.Variable(n))
                constraints.append(x >= 0 if kind == "nonneg" else cp.norm(x[1:]) <= x[0])
            else:
                X = cp.Variable((n, n), **{"symmetric" if kind == "psd" else kind: True})
                entries = cp.vec(X, order="C")
                pieces += [entries] if kind == "psd" else [cp.real(entries), cp.imag(entries)]
                constraints.append(X >> 0)
        x, A = cp.hstack(pieces), np.reshape(scale, (-1, 1)) * self.A[rows]
        equations = A @ x == scale * self.b[rows] + t * (scale * self.db[rows])
        return cp.Problem(cp.Minimize((self.c + t * self.dc) @ x), [equations, *constraints])

    def dual(self, t):
        y, constraints, start = cp.Variable(len(self.b)), [], 0
        z = self.c + t * self.dc - self.A.T @ y
        for kind, n in self.cones:
            size = {"psd": n * n, "hermitian": 2 * n * n}.get(kind, n)
            own, start = z[start : start + size], start + size
            if (kind, n) in CURVED:
                constraints.append(in_curved_cone(kind, own, dual=True))
            elif kind in ("nonneg", "soc"):
                constraints.append(own >= 0 if kind == "nonneg" else cp.SOC(own[0], own[1:]))
            else:
                entries = own if kind == "psd" else own[: n * n] + 1j * own[n * n :]
                constraints.append(cp.reshape(entries, (n, n), order="C") >> 0)
        return cp.Problem(cp.Maximize((self.b + t * self.db) @ y), constraints)


def values(build, times=TIMES):
    t = cp.Parameter()
    path = tv.track(build(t), t, (times[0], times[-1]), t_eval=times)
    assert set(path.status) == {cp.OPTIMAL}
    return path.value


@pytest.mark.parametrize("block", CURVED, ids=str)
def test_every_face_of_a_curved_cone(block):
    assert_planted([block, ("nonneg", 3), ("power rays", 3)], seed=len(block[0]))


@quick
@given(st.integers(1, 4), st.booleans(), st.booleans(), st.integers(0, 10**6))
def test_planted_determinant_in_both_readings(n, hermitian, binds, seed):
    """min ⟨C, W⟩ − a·u with u ≤ log det W: on the rays if a > 0, and inside if that is zero."""
    rng, kind = np.random.default_rng(seed), "hermitian" if hermitian else "symmetric"
    F = complex_normal(rng, n, n) if hermitian else rng.standard_normal((n, n))
    planted = F @ F.conj().T + np.eye(n)
    level, C = np.linalg.slogdet(planted)[1], np.linalg.inv(planted)

    def problem(t, as_variable):
        W, u = cp.Variable((n, n), **{kind: True}), cp.Variable()
        W = W if as_variable else cp.sum([W, W.T.conj(), -t * np.eye(n)])
        fit = cp.trace(C @ W)
        gain = cp.real(fit) if fit.is_complex() else fit
        cost = (
            gain - (1 + t) * u if binds else cp.sum_squares(W - planted) + (u - level + 1 + t) ** 2
        )
        return cp.Problem(cp.Minimize(cost), [cp.log_det(W) >= u])

    exact = binds * (1 + TIMES) * (n - level - n * np.log(1 + TIMES))
    for as_variable in (True, False):
        assert_close(values(lambda t, own=as_variable: problem(t, own)), exact, 1e-7)


@quick
@given(CONES, st.integers(0, 10**6))
def test_planted_value_in_both_readings_and_both_directions(cones, seed):
    assert_planted(cones, seed)


def assert_planted(cones, seed):
    planted = Planted.draw(cones, seed)
    found = values(planted.primal)
    assert_close(found[0], planted.value, 1e-7)
    assert_close(values(planted.dual), found, 1e-7)
    assert_close(values(planted.primal, TIMES[::-1])[::-1], found, 1e-7)


@quick
@given(CONES, st.integers(0, 10**6))
def test_rescaled_repeated_and_permuted_rows(cones, seed):
    planted, rng = Planted.draw(cones, seed), np.random.default_rng(seed)
    m = len(planted.b)
    rows = rng.permutation(np.concatenate((np.arange(m), rng.integers(0, m, 2))))
    scale = rng.choice([-1, 1], m + 2) * 10 ** rng.uniform(-5, 5, m + 2)
    assert_close(values(lambda t: planted.primal(t, rows, scale)), values(planted.primal), 1e-7)
