"""The leading eigenvectors of the completion of a matrix that is known on its cliques.

Of all completions, the one with the largest determinant is the point of the central path, and
has the largest rank in the limit. It is the covariance of a vector v in which the new entries of
each clique are a regression on the shared ones plus independent noise: v = B·v + R·e. So

    X = T·R·Rᴴ·Tᴴ     with     T = (I − B)⁻¹,

and sparse triangular solves apply X without forming it.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpy_tv.conic.arrays import Array, adjoint
from cvxpy_tv.conic.cones.definite import add_to_diagonal
from cvxpy_tv.conic.cones.sparse.elimination import Clique

# Subspace iteration starts with this many vectors, and doubles them until enough is captured.
FIRST_WIDTH = 24
# It takes this many products with X, which suits eigenvalues that fall off fast.
SUBSPACE_STEPS = 3
# A factor that keeps the small eigenvalues too has at most this many entries.
FAITHFUL_ENTRIES = 4e6
# A clique is made definite by this share of its trace beyond its most negative eigenvalue.
CLIQUE_RIDGE = 1e-14
# Cliques that must agree all get this multiple of the largest such shift.
AGREEING_RIDGE = 2.0


class CentralCompletion:
    """The completion of largest determinant, as an operator."""

    def __init__(
        self, n: int, cliques: list[Clique], matrices: list[Array], agreeing: bool
    ) -> None:
        self.n = n
        alike = defaultdict(list)
        for clique, matrix in zip(cliques, matrices, strict=True):
            shared_first = np.argsort(~clique.shared, kind="stable")
            ordered = matrix[shared_first[:, None], shared_first]
            alike[len(matrix), int(clique.shared.sum())].append(
                (clique.vertices[shared_first], ordered)
            )
        regressions, noises = [], []
        stacks = [
            [np.array(part) for part in zip(*members, strict=True)] for members in alike.values()
        ]
        ridges = [least_ridges(X) for _, X in stacks]
        common = AGREEING_RIDGE * max(own.max() for own in ridges)  # so that they still agree
        for (_, shared), (vertices, X), own in zip(alike, stacks, ridges, strict=True):
            add_to_diagonal(X, common if agreeing else own[:, None])
            B, R = regression(X, shared)
            regressions.append(scattered(B, vertices[:, shared:], vertices[:, :shared], n))
            noises.append(scattered(R, vertices[:, shared:], vertices[:, shared:], n))
        self._R = sum(noises[1:], noises[0])
        B = sum(regressions[1:], regressions[0])
        self._T = splu(sp.csc_array(sp.eye_array(n) - B), diag_pivot_thresh=0.0)

    def leading_factor(self, Z: sp.csr_array) -> Array:
        """Return Y with Y·Yᴴ near X, on more directions than those in which X exceeds Z."""
        for basis, lengths in self._subspaces():
            slack = np.vecdot(basis.T, (Z @ basis).T).real
            if np.sum(lengths**2 > slack) <= len(lengths) // 2:
                break
        return basis * lengths

    def faithful_factor(self, error: float) -> Array:
        """Return Y with Y·Yᴴ within about this error of X, as far as that fits in memory."""
        for basis, lengths in self._subspaces():
            if lengths[-1] ** 2 <= error or 2 * basis.size > FAITHFUL_ENTRIES:
                break
        return (basis * lengths)[:, lengths**2 > min(error, lengths[0] ** 2) / self.n]

    def _subspaces(self) -> Iterator[tuple[Array, Array]]:
        """Yield ever more leading eigenvectors, with the roots of their eigenvalues."""
        width, rng = FIRST_WIDTH, np.random.default_rng(0)
        while SUBSPACE_STEPS * width < self.n:
            basis = rng.standard_normal((self.n, width)).astype(self._R.dtype)
            for _ in range(SUBSPACE_STEPS):
                basis = np.linalg.qr(self._root_adjoint(basis))[0]
                Y = self._T.solve(self._R @ basis)
                basis, lengths, _ = np.linalg.svd(Y, full_matrices=False)
            yield basis, lengths
            width *= 2
        # From here on, finding all of them at once is cheaper.
        basis, lengths, _ = np.linalg.svd(self._T.solve(self._R.toarray()))
        while width < self.n:
            yield basis[:, :width], lengths[:width]
            width *= 2
        yield basis, lengths

    def _root_adjoint(self, V: Array) -> Array:
        return self._R.conj().T @ self._T.solve(V, "H")


def least_ridges(X: Array) -> Array:
    """Return for each clique of a stack the shift of its diagonal that just makes it definite."""
    values = np.linalg.eigvalsh(X)
    rounding = CLIQUE_RIDGE * np.abs(values).sum(axis=1) + np.finfo(float).tiny
    return rounding - values[:, 0].clip(max=0)


def regression(X: Array, shared: int) -> tuple[Array, Array]:
    """Return B and R for a stack of cliques whose first rows are the shared ones."""
    L = np.linalg.cholesky(X)
    B = np.linalg.solve(adjoint(L[:, :shared, :shared]), adjoint(L[:, shared:, :shared]))
    return adjoint(B), L[:, shared:, shared:]


def scattered(blocks: Array, rows: Array, cols: Array, n: int) -> sp.csr_array:
    """Return the matrix of order n that has each block at its rows and columns."""
    row, col = np.broadcast_arrays(rows[:, :, None], cols[:, None, :])
    return sp.csr_array((blocks.ravel(), (row.ravel(), col.ravel())), shape=(n, n))
