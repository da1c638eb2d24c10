"""The Schur kernel against the plain formula, for every kind of row."""

import numpy as np
import pytest

from cvxpy_tv.conic.arrays import reals
from cvxpy_tv.conic.cones import SecondOrder, definite
from cvxpy_tv.conic.cones.lines import LineRows
from cvxpy_tv.conic.cones.schur import DenseRows, MixedRows
from cvxpy_tv.conic.cones.single_lines import SingleLineRows
from cvxpy_tv.conic.cones.stack import Stack
from cvxpy_tv.conic.linalg.dense import DenseAssembly
from cvxpy_tv.conic.linalg.sparse import SparseAssembly

N = 7


def normal(rng, hermitian, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if hermitian else 0)


def rows_of(kind, rng, hermitian):
    if kind == "diagonal":
        return np.array([np.diag(np.eye(N)[i] * (i + 1)) for i in range(N)]) * (
            1 + 0j * hermitian if hermitian else 1
        )
    if kind == "rank one":
        return np.array(
            [
                s * np.outer(v, v.conj())
                for s, v in zip((1, -2, 3), normal(rng, hermitian, 3, N), strict=True)
            ]
        )
    M = normal(rng, hermitian, 4, N, N) * (
        rng.random((4, N, N)) < (0.06 if kind == "sparse" else 1)
    )
    return M + M.conj().swapaxes(1, 2)


def assert_assembles(rows, A, rng, hermitian):
    """A has the shape (rows, blocks, n, n)."""
    Y, V, R = (normal(rng, hermitian, A.shape[1], N, width) for width in (3, 3, N))
    X, W = Y @ Y.conj().swapaxes(1, 2), R @ R.conj().swapaxes(1, 2)
    flat = reals(A, 3)
    loaded = rows.load(flat[np.nonzero(flat)])
    expected = np.einsum("ikab,kbc,jkcd,kda->ij", A, X, A, W, optimize=True).real
    for add in (
        lambda M: loaded.add_factored(M, Y, W),
        lambda M: loaded.add_schur(M, reals(X, 3), reals(W, 3)),
    ):
        M = DenseAssembly(len(expected))
        add(M)
        np.testing.assert_allclose(M.M, expected, atol=1e-9 * abs(expected).max())
    index, products = loaded.products(Y, V)
    for block, own in enumerate(index):
        real = own < len(A)
        wanted = Y[block].conj().T @ A[own[real], block] @ V[block]
        np.testing.assert_allclose(products[block][real], wanted, atol=1e-10)


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("light", ["diagonal", "sparse", None])
@pytest.mark.parametrize("heavy", ["dense", "rank one", None])
def test_one_block(light, heavy, hermitian):
    rng = np.random.default_rng(0)
    light = light or ("sparse" if heavy is None else None)
    groups = {kind: rows_of(kind, rng, hermitian) for kind in (heavy, light) if kind}
    A = np.concatenate(list(groups.values()))[:, None]
    is_heavy = np.concatenate([np.full(len(rows), kind == heavy) for kind, rows in groups.items()])
    rows = MixedRows(Stack(N, 1, hermitian), *np.nonzero(reals(A, 3)), len(A), is_heavy)
    assert_assembles(rows, A, rng, hermitian)


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("share", [0.05, 1.0])
def test_stack(share, hermitian):
    rng = np.random.default_rng(1)
    A = normal(rng, hermitian, 60, 12, N, N) * (rng.random((60, 12, 1, 1)) < share)
    A = A + A.conj().swapaxes(2, 3)
    rows = DenseRows(Stack(N, 12, hermitian), *np.nonzero(reals(A, 3)), len(A))
    assert rows.shared == (share == 1)
    assert_assembles(rows, A, rng, hermitian)


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("blocks", [1, 5])
def test_assembly_by_lines(blocks, hermitian):
    rng = np.random.default_rng(2)
    filled = rng.random((30, blocks, N, N)) < rng.choice([0, 0.03, 0.2, 1], (30, blocks, 1, 1))
    A = normal(rng, hermitian, 30, blocks, N, N) * filled
    A = A + A.conj().swapaxes(2, 3)
    pattern = np.nonzero(reals(A, 3))
    rows = LineRows(DenseRows(Stack(N, blocks, hermitian), *pattern, len(A)), *pattern)
    assert len(rows.groups) > 2
    assert_assembles(rows, A, rng, hermitian)


@pytest.mark.parametrize("hermitian", [False, True])
def test_matrices_in_one_line(hermitian):
    rng = np.random.default_rng(3)
    A = np.eye(N)[rng.integers(0, N, 20), None, :, None] * normal(rng, hermitian, 20, 1, 1, N)
    A = A * (rng.random(A.shape) < 0.6)
    A = A + A.conj().swapaxes(2, 3)
    stack = Stack(N, 1, hermitian)
    assert_assembles(SingleLineRows.of(stack, *np.nonzero(reals(A, 3)), 20), A, rng, hermitian)
    assert SingleLineRows.of(stack, *np.nonzero(reals(A + np.eye(N), 3)), 20) is None


def test_second_order_rows_agree_with_the_triple_product():
    rng, cone = np.random.default_rng(2), SecondOrder([2, 5, 3])
    x, w = rng.standard_normal((2, cone.size)) + 6 * cone.identity()
    A, M = rng.standard_normal((4, cone.size)), DenseAssembly(4)
    cone.rows(*np.nonzero(A), 4).load(A.ravel()).add_schur(M, x, w)
    np.testing.assert_allclose(M.M, A @ cone.triple(x, A, w).T)
    np.testing.assert_allclose(cone.triple(x, cone.inverse(x), x), x)


@pytest.mark.parametrize("wide", [[], [60], [12, 60]])
def test_narrow_and_wide_second_order_cones_are_assembled_together(wide):
    rng, m = np.random.default_rng(0), 300
    cone = SecondOrder([3] * 100 + wide)
    A = np.zeros((m, cone.size))
    for k in range(2):
        A[rng.integers(m, size=cone.size), np.arange(cone.size)] = 1 + k + rng.random(cone.size)
    x, w = (cone.tail * v + cone.head * 20 for v in rng.standard_normal((2, cone.size)))
    M = SparseAssembly(m)
    cone.rows(*np.nonzero(A), m).load(A[np.nonzero(A)]).add_schur(M, x, w)
    M.add_diagonal(1.0)
    v = rng.standard_normal(m)
    image = A @ cone.triple(x, A.T @ v, w) + v
    np.testing.assert_allclose(M.interior(np.zeros((m, 0))).solve(image), v, atol=1e-8)


@pytest.mark.parametrize("hermitian", [False, True])
def test_the_lowest_eigenvalue_of_a_long_stack_survives_the_bound(hermitian):
    rng = np.random.default_rng(0)
    for _ in range(20):
        half = normal(rng, hermitian, 200, N, N)
        stack = half + half.conj().swapaxes(1, 2)
        found = definite.lowest_of_all(stack, 0.0)
        assert found.min() == pytest.approx(np.linalg.eigvalsh(stack).min(), rel=1e-12)
    assert len(definite.lowest_of_all(stack, -100.0)) == definite.LIKELY_LOWEST
