"""The Burer–Monteiro face of a semidefinite stack: X = G·S·Gᴴ with Z·G = 0.

At the base of a chart G = U is orthonormal and S is diagonal, and UᴴG = I holds throughout it.
W is the inverse of Z on the complement of U. With R made of lower orders and w = A*(λₖ),

    Gₖ = W·(R + w·U),     Uᴴ·(R + w·U) = 0.

The factors of a stack share its largest rank as their `width`; the other blocks have zero columns.
"""

from collections.abc import Callable

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint, reals
from cvxpy_tv.conic.linalg.base import Assembly

from . import definite
from .base import NOISE, Chart, Cone, ConeRows, Face, is_off_face
from .schur import BlockRows
from .stack import Stack
from .triangle import Triangle, triangle

# This is added to σ in `compressed`, so that it stays positive where Z vanishes.
SMALLEST_FILL = 1e-3
# A larger entry of W means that Z has an eigenvalue below NOISE / 4 off the face.
LARGEST_INVERSE = 4 / NOISE


class FactoredFace(Face):
    """The semidefinite matrices of fixed ranks, in the factored form X = G·S·Gᴴ.

    The part holds G and then, from the index `middle` on, the core S. `used` marks the columns of G
    that lie within each block's rank.
    """

    def __init__(self, cone: Cone, stack: Stack, ranks: Array) -> None:
        self.cone = cone
        self.stack = stack
        self.ranks = ranks
        self.width = width = max(int(ranks.max()), 1)
        self.used = np.arange(width) < ranks[:, None]
        self.middle = stack.width * stack.count * stack.n * width
        self.size = self.middle + stack.width * stack.count * width * width
        self.dimension = int(np.sum(ranks**2 if stack.hermitian else ranks * (ranks + 1) // 2))

    @property
    def freedom(self) -> int:
        return self.dimension + self.stack.width * int(self.ranks @ (self.stack.n - self.ranks))

    def factors(self, part: Array) -> tuple[Array, Array]:
        """Return G and S as views of the part."""
        stack = self.stack
        shape = (*part.shape[:-1], stack.count)
        G = part[..., : self.middle].view(stack.dtype).reshape(*shape, stack.n, self.width)
        S = part[..., self.middle :].view(stack.dtype).reshape(*shape, self.width, self.width)
        return G, S

    def diagonal_part(self, U: Array, values: Array) -> Array:
        """Return the part with G = U and S = diag(values), cut to each block's rank."""
        part = np.zeros(self.size)
        G, S = self.factors(part)
        G[...] = U * self.used[:, None, :]
        definite.add_to_diagonal(S, values * self.used)
        return part

    def x(self, part: Array) -> Array:
        G, S = self.factors(part)
        return reals(G @ S @ adjoint(G), 3)

    def supported(self, part: Array) -> Array:
        G, S = self.factors(part)
        return self.stack.outer(G @ S, G)

    def unit(self, part: Array) -> Array:
        U, _ = self.eigenbasis(part)
        return reals(U @ adjoint(U), 3)

    def defect(self, part: Array, z: Array) -> tuple[Array, Array]:
        G, S = self.factors(part)
        ZG = reals(self.stack.times(z, G), 2)
        return np.sqrt(np.vecdot(ZG, ZG)), np.vecdot(ZG, reals(G @ S, 2)).sum(axis=-1)

    def _padded(self, S: Array) -> Array:
        """Return a copy of S with ones on the diagonal of the unused columns."""
        S = S.copy()
        definite.add_to_diagonal(S, ~self.used)
        return S

    def shortfall(self, part: Array, gauge: Array) -> Array:
        G, S = self.factors(part)
        bound = definite.lowest_bound(self._padded(S), np.zeros(S.shape[:-2]))
        if (is_outside := bound < 0).any():
            _, R = np.linalg.qr(G[is_outside] / self.stack.roots(gauge)[is_outside, :, None])
            bound[is_outside] = definite.lowest(R @ S[is_outside] @ adjoint(R))
        return -bound

    def vanishing(self, part: Array, z: Array | None, threshold: float) -> Array:
        if z is not None:
            return self._vanishing_in_z(part, z, threshold)
        G, S = self.factors(part)
        metric = np.linalg.cholesky(self._padded(adjoint(G) @ G))
        return definite.count_below(self._padded(adjoint(metric) @ S @ metric), threshold)

    def _vanishing_in_z(self, part: Array, z: Array, threshold: float) -> Array:
        G, _ = self.factors(part)
        return definite.count_below(filled_on_kernel(self.stack.matrices(z), G), threshold)

    def margins(self, part: Array, z: Array, exact: Array | None) -> tuple[Array, Array]:
        of_x, of_z = (None, None) if exact is None else exact
        S = self._padded(self.factors(part)[1])
        return lowest_margins(lambda own: S[:, own], S.shape[:-2], of_x), self._dual_margins(
            part, z, of_z
        )

    def _dual_margins(self, part: Array, z: Array, exact: Array | None) -> Array:
        G, Z = self.factors(part)[0], self.stack.matrices(z)
        return lowest_margins(
            lambda own: filled_on_kernel(Z[:, own], G[:, own]), G.shape[:-2], exact
        )

    def coordinates(self) -> tuple[Triangle, Array, Array, Triangle]:
        """Return the coordinates s of the cores S, as four tables.

        The first is the svec of one core at full width. The second and third give, for each
        coordinate that the ranks allow, its block and its index in that svec. The fourth is the
        svec of the whole stack of cores, restricted to those coordinates.
        """
        local = triangle(self.width, self.stack.hermitian)
        owner, chosen = np.nonzero(local.j < self.ranks[:, None])
        return local, owner, chosen, local.placed(chosen, owner * self.stack.width * self.width**2)

    def eigenbasis(self, part: Array) -> tuple[Array, Array]:
        """Return the orthonormal eigenvectors U of X and its eigenvalues, largest first."""
        G, S = self.factors(part)
        metric = np.linalg.cholesky(self._padded(adjoint(G) @ G))
        core = adjoint(metric) @ S @ metric
        # Unused columns must sort last, even behind an eigenvalue that has turned negative.
        if not self.used.all():
            below_spectrum = -(1 + self.width * np.abs(core).max())
            definite.add_to_diagonal(core, ~self.used * below_spectrum)
        values, rotation = np.linalg.eigh(core)
        U = G @ np.linalg.solve(adjoint(metric), rotation[:, :, ::-1])
        return U * self.used[:, None, :], values[:, ::-1] * self.used

    def chart(self, part: Array, z: Array, rows: ConeRows, M: Assembly) -> Chart | None:
        assert isinstance(rows, BlockRows)
        U, values = self.eigenbasis(part)
        if is_off_face(values) or (W := inverse_off_face(self.stack.matrices(z), U)) is None:
            return None
        # The curvature w ↦ X·w·W + W·w·X is the triple product with 2·X.
        rows.add_factored(M, U * np.sqrt(2 * np.maximum(values, 0))[:, None, :], W)
        chart = FactoredChart(self, U, values, z, rows, M)
        chart.W = W
        return chart


def lowest_margins(
    matrices: Callable[[Array | slice], Array], shape: tuple[int, ...], exact: Array | None
) -> Array:
    """Return margins as `Face.margins` does, of the `matrices` that a function gives by block."""
    if exact is None:
        bound = definite.lowest_bound(matrices(slice(None)), np.full(shape, NOISE))
        # A bound of just −NOISE was proved by a Cholesky factor, and counts as positive.
        return np.where(bound == -NOISE, 1.0, bound)
    margins = np.ones(shape)
    if exact.any():
        margins[:, exact] = definite.lowest(matrices(exact))
    return margins


def filled_on_kernel(Z: Array, G: Array) -> Array:
    """Return Z + G·Gᴴ. If Z·G = 0, it is definite exactly when Z is definite off the range of G."""
    total = G @ np.ascontiguousarray(adjoint(G))
    total += Z
    return total


def compressed(Z: Array, U: Array) -> tuple[Array, Array]:
    """Return two matrices F and P such that W = F⁻¹ − P.

    F is Z with its rows and columns in the range of U replaced by σ·U·Uᴴ, and P is U·Uᴴ / σ. The
    number σ is of the size of Z's diagonal, which keeps F well scaled.
    """
    size = np.abs(Z.diagonal(axis1=-2, axis2=-1)).mean(axis=-1)[:, None, None] + SMALLEST_FILL
    ZU = Z @ U
    half = 0.5 * (U @ (adjoint(U) @ ZU) + size * U) - ZU
    total = np.concatenate((half, U), axis=-1) @ adjoint(np.concatenate((U, half), axis=-1))
    total += Z
    return total, (U / size) @ adjoint(U)


def inverse_off_face(Z: Array, U: Array) -> Array | None:
    """Return W, or None unless Z is clearly definite on the complement of U."""
    whole, excess = compressed(Z, U)
    try:
        W = definite.inverse(whole)
    except np.linalg.LinAlgError:
        return None
    W -= excess
    return None if W.diagonal(axis1=-2, axis2=-1).real.max() > LARGEST_INVERSE else W


class FactoredChart(Chart):
    """The chart of a factored face, which expands G and S in series.

    The module's docstring gives the recurrence for G. H is the series of G·S, so that X = H·Gᴴ.
    """

    face: FactoredFace
    W: Array

    def __init__(
        self, face: FactoredFace, U: Array, values: Array, z: Array, rows: BlockRows, M: Assembly
    ) -> None:
        self.face, self.stack, self.U, self.values = face, face.stack, U, values
        self.part = face.diagonal_part(U, values)
        self.z = z
        local, self.owner, chosen, self.basis = face.coordinates()
        self.core_size = face.size - face.middle
        self.N = rows.columns(M, U, U, local.pack, self.owner, chosen)

    def begin(self, order: int, c: Array) -> None:
        face, stack = self.face, self.stack
        self._C = c if c.any() else None
        self._parts = np.zeros((order + 1, face.size))
        self._parts[0] = self.part
        self._G, self._S = face.factors(self._parts)
        self._H = np.zeros(self._G.shape, stack.dtype)  # G·S
        self._H[0] = self.U * self.values[:, None, :]
        self._w = np.zeros((order + 1, stack.size if stack.support is None else len(stack.support)))
        self._Uh = adjoint(self.U)

    def predict(self, k: int, known: Array | None) -> tuple[Array, Array]:
        R = self._known_terms(k, known)
        self._G[k] = self.W @ R
        return self._predicted(k, R)

    def _known_terms(self, k: int, known: Array | None) -> Array:
        """Return R, which is what lower orders give to order k of −Z·G."""
        stack, earlier = self.stack, self._G[k - 1 :: -1]
        if known is not None:
            self._w[k] = known
        R = stack.product_sum(self._w[1 : k + 1], earlier)
        if self._C is not None:
            terms = min(k, len(self._C))
            moved = stack.times(self._C[:terms], earlier[:terms])
            R -= moved[0] if terms == 1 else moved.sum(axis=0)
        return R

    def _predicted(self, k: int, R: Array) -> tuple[Array, Array]:
        """Return x̂ and g, for what is known of order k of G so far."""
        G, H = self._G, self._H
        H[k] = (G[1 : k + 1] @ self._S[k - 1 :: -1]).sum(axis=0)
        g = -self.basis.pack((self._Uh @ R).reshape(-1).view(float))
        return self.stack.outer_sum(H[: k + 1], G[k::-1]), g

    def complete(self, k: int, w: Array, s: Array) -> Array:
        return self._completed(k, w, self.W @ self.stack.product_sum(w[None], self._G[:1]), s)

    def _completed(self, k: int, w: Array, turn: Array, s: Array) -> Array:
        """Record order k, in which G turns by this much beyond what was predicted."""
        self._w[k] += w
        self._G[k] += turn
        self._parts[k, self.face.middle :] = self.basis.unpack(s, self.core_size)
        self._H[k] += turn * self.values[:, None, :] + self.U @ self._S[k]
        return self._parts[k]

    def supported(self, k: int) -> Array:
        return self.stack.outer_sum(self._H[: k + 1], self._G[k::-1])

    def pseudo_inverse(self) -> Array:
        return reals(self.W, 3)

    def within(self, s: Array) -> Array:
        return np.concatenate((np.zeros(self.face.middle), self.basis.unpack(s, self.core_size)))

    def lift(self, s: Array) -> Array:
        core = self.basis.unpack(s, self.core_size)
        return self.face.x(np.concatenate((self.part[: self.face.middle], core)))

    def barrier(self, directions: Array) -> tuple[Array, Array, Array]:
        inverse = 1 / np.maximum(self.values, NOISE)
        owner = self.owner[: len(self.basis)]  # the coordinates of S come first
        left, right = inverse[owner, self.basis.i], inverse[owner, self.basis.j]
        diagonal = (self.basis.i == self.basis.j).astype(float)
        return diagonal * left, diagonal, (left * right)[:, None] * directions
