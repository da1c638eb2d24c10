"""Random problems of mixed cones with a planted solution, written in equivalent ways."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxpy_tv as tv

from ..checks import assert_close
from ..models.menagerie import complex_normal

TIMES = np.linspace(0, 1, 9)
CONES = st.lists(
    st.tuples(st.sampled_from(["nonneg", "soc", "psd", "hermitian"]), st.integers(2, 4)),
    min_size=1,
    max_size=3,
)
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def flat(M):
    return np.concatenate((M.real.ravel(), M.imag.ravel())) if np.iscomplexobj(M) else M.ravel()


def planted_block(rng, kind, n):
    """Complementary x and z, the cone's identity, and a maker of random elements."""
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
            if kind in ("nonneg", "soc"):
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
            if kind in ("nonneg", "soc"):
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


@quick
@given(CONES, st.integers(0, 10**6))
def test_planted_value_in_both_readings_and_both_directions(cones, seed):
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
