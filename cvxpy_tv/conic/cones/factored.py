"""The Burer–Monteiro face of a semidefinite stack: X = G·S·Gᴴ with Z·G = 0.

At the base of a chart G = U is orthonormal and S is diagonal, and UᴴG = I holds throughout it.
W is the inverse of Z on the complement of U. With R made of lower orders and w = A*(λₖ),

    Gₖ = W·(R + w·U),     Uᴴ·(R + w·U) = 0.

The factors of a stack share its largest rank as their `width`; the other blocks have zero columns.
"""

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint, reals

from . import definite
from .base import NOISE, Chart, Cone, ConeRows, Face, OffFace, require_on_face
from .schur import BlockRows
from .stack import Stack
from .triangle import Triangle, triangle


class FactoredFace(Face):
    """The part holds G, then S."""

    def __init__(self, cone: Cone, stack: Stack, ranks: Array) -> None:
        self.cone, self.stack, self.ranks = cone, stack, ranks
        self.width = width = max(int(ranks.max()), 1)
        self.used = np.arange(width) < ranks[:, None]
        self.middle = stack.width * stack.count * stack.n * width
        self.size = self.middle + stack.width * stack.count * width * width
        self.dimension = int(np.sum(ranks**2 if stack.hermitian else ranks * (ranks + 1) // 2))

    def factors(self, part: Array) -> tuple[Array, Array]:
        stack, shape = self.stack, (*part.shape[:-1], self.stack.count)
        G = part[..., : self.middle].view(stack.dtype).reshape(*shape, stack.n, self.width)
        S = part[..., self.middle :].view(stack.dtype).reshape(*shape, self.width, self.width)
        return G, S

    def diagonal_part(self, U: Array, values: Array) -> Array:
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
        ZG = reals(self.stack.matrices(z) @ G, 2)
        return np.sqrt(np.vecdot(ZG, ZG)), np.vecdot(ZG, reals(G @ S, 2)).sum(axis=-1)

    def _filled(self, S: Array) -> Array:
        """S with ones on the diagonal of the unused columns."""
        S = S.copy()
        definite.add_to_diagonal(S, ~self.used)
        return S

    def shortfall(self, part: Array) -> Array:
        G, S = self.factors(part)
        bound = definite.lowest_bound(self._filled(S), np.zeros(S.shape[:-2]))
        if not (bound < 0).any():
            return -bound
        return -bound * np.abs(adjoint(G) @ G).sum(axis=-1).max(axis=-1)  # at least ‖G‖²

    def margins(self, part: Array, z: Array, exact: Array | None) -> tuple[Array, Array]:
        (G, S), Z = self.factors(part), self.stack.matrices(z)
        if exact is None:
            slack = np.full(S.shape[:-2], NOISE)
            found = [definite.lowest_bound(A, slack) for A in (self._filled(S), lifted(Z, G))]
            primal, dual = (np.where(bound == -NOISE, 1.0, bound) for bound in found)
            return primal, dual
        primal, dual = np.ones((2, *S.shape[:-2]))
        if exact[0].any():
            primal[:, exact[0]] = definite.lowest(self._filled(S)[:, exact[0]])
        if exact[1].any():
            dual[:, exact[1]] = definite.lowest(lifted(Z[:, exact[1]], G[:, exact[1]]))
        return primal, dual

    def coordinates(self) -> tuple[Triangle, Array, Array, Triangle]:
        """Those of one S at full width; the block and the number among those of each coordinate
        that the ranks allow; and these as coordinates of the whole stack of S."""
        local = triangle(self.width, self.stack.hermitian)
        owner, chosen = np.nonzero(local.j < self.ranks[:, None])
        return local, owner, chosen, local.placed(chosen, owner * self.stack.width * self.width**2)

    def eigenbasis(self, part: Array) -> tuple[Array, Array]:
        """U and the eigenvalues of X, largest first."""
        G, S = self.factors(part)
        metric = np.linalg.cholesky(self._filled(adjoint(G) @ G))
        core = adjoint(metric) @ S @ metric
        # Unused columns must sort last, even behind an eigenvalue that has turned negative.
        if not self.used.all():
            definite.add_to_diagonal(core, ~self.used * -(1 + self.width * np.abs(core).max()))
        values, rotation = np.linalg.eigh(core)
        U = G @ np.linalg.solve(adjoint(metric), rotation[:, :, ::-1])
        return U * self.used[:, None, :], values[:, ::-1] * self.used

    def chart(self, part: Array, z: Array, rows: ConeRows, M: Array) -> Chart:
        assert isinstance(rows, BlockRows)
        return FactoredChart(self, part, z, rows, M)


def lifted(Z: Array, G: Array) -> Array:
    """Z + G·Gᴴ, which is definite just when Z is on the complement of its null vectors G."""
    total = G @ np.ascontiguousarray(adjoint(G))
    total += Z
    return total


def compressed(Z: Array, U: Array) -> tuple[Array, Array]:
    """Z with its rows and columns in the range of U replaced by a multiple of the projector
    U·Uᴴ; and that projector over the multiple. The inverse of the first minus the second is W."""
    size = np.abs(Z.diagonal(axis1=-2, axis2=-1)).mean(axis=-1)[:, None, None] + 1e-3
    ZU = Z @ U
    half = 0.5 * (U @ (adjoint(U) @ ZU) + size * U) - ZU
    total = np.concatenate((half, U), axis=-1) @ adjoint(np.concatenate((U, half), axis=-1))
    total += Z
    return total, (U / size) @ adjoint(U)


class FactoredChart(Chart):
    def __init__(self, face: FactoredFace, part: Array, z: Array, rows: BlockRows, M: Array):
        self.face, self.stack = face, face.stack
        self.U, self.values = U, values = face.eigenbasis(part)
        require_on_face(values)
        whole, excess = compressed(self.stack.matrices(z), U)
        try:
            self.W = definite.inverse(whole)
            self.W -= excess
        except np.linalg.LinAlgError:
            raise OffFace from None
        if self.W.diagonal(axis1=-2, axis2=-1).real.max() > 4 / NOISE:
            raise OffFace
        self.part, self.pseudo_inverse = face.diagonal_part(U, values), reals(self.W, 3)
        rows.add_factored(M, U * np.sqrt(2 * np.maximum(values, 0))[:, None, :], self.W)

        local, self.owner, chosen, self.basis = face.coordinates()
        self.core_size = face.size - face.middle
        self.N = rows.columns(U, U, local.pack, self.owner, chosen)

    def begin(self, order: int, c: Array) -> None:
        face, stack = self.face, self.stack
        self._C = stack.matrices(c) if c.any() else None
        self._parts = np.zeros((order + 1, face.size))
        self._parts[0] = self.part
        self._G, self._S = face.factors(self._parts)
        self._H = np.zeros(self._G.shape, stack.dtype)  # G·S
        self._H[0] = self.U * self.values[:, None, :]
        self._w = np.zeros((order + 1, stack.size if stack.support is None else len(stack.support)))
        self._Uh = adjoint(self.U)

    def predict(self, k: int, known: Array | None) -> tuple[Array, Array]:
        G, H, stack = self._G, self._H, self.stack
        if known is not None:
            self._w[k] = known
        earlier = G[k - 1 :: -1]
        R = stack.product_sum(self._w[1 : k + 1], earlier)
        if self._C is not None:
            terms = min(k, len(self._C))
            moved = self._C[:terms] @ earlier[:terms]
            R -= moved[0] if terms == 1 else moved.sum(axis=0)
        G[k] = self.W @ R
        H[k] = (G[1 : k + 1] @ self._S[k - 1 :: -1]).sum(axis=0)
        g = -self.basis.pack((self._Uh @ R).reshape(-1).view(float))
        return stack.outer_sum(H[: k + 1], G[k::-1]), g

    def complete(self, k: int, w: Array, s: Array) -> Array:
        turn = self.W @ self.stack.product_sum(w[None], self._G[:1])
        self._w[k] += w
        self._G[k] += turn
        self._parts[k, self.face.middle :] = self.basis.unpack(s, self.core_size)
        self._H[k] += turn * self.values[:, None, :] + self.U @ self._S[k]
        return self._parts[k]

    def supported(self, k: int) -> Array:
        return self.stack.outer_sum(self._H[: k + 1], self._G[k::-1])

    def lift(self, s: Array) -> Array:
        core = self.basis.unpack(s, self.core_size)
        return self.face.x(np.concatenate((self.part[: self.face.middle], core)))

    def barrier(self, directions: Array) -> tuple[Array, Array, Array]:
        inverse = 1 / np.maximum(self.values, NOISE)
        left, right = inverse[self.owner, self.basis.i], inverse[self.owner, self.basis.j]
        diagonal = (self.basis.i == self.basis.j).astype(float)
        return diagonal * left, diagonal, (left * right)[:, None] * directions
