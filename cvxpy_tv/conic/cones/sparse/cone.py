"""The cone, the face and the chart of a sparse semidefinite block.

Z lives on the pattern. X = G·S·Gᴴ is dense, but only its entries on the pattern are ever formed.
The chart is that of `factored.py`, except that W, the inverse of Z off the face, is dense and so
not used. The change of G stays an unknown of the system instead, as u = Gₖ·√(2·S) with its pinned
rows held at zero.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as sla

from cvxpy_tv.conic.arrays import Array, adjoint, reals
from cvxpy_tv.conic.cones import definite
from cvxpy_tv.conic.cones.base import (
    NOISE,
    OVERSHOOT,
    Chart,
    Cone,
    ConeRows,
    Face,
    Split,
    is_off_face,
)
from cvxpy_tv.conic.cones.factored import LARGEST_INVERSE, FactoredChart, FactoredFace
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.linalg.base import Assembly
from cvxpy_tv.conic.linalg.columns import LiftedColumns, Triplets

from .slack import SlackAlgebra, SlackFactors, krylov_basis, pinned_rows
from .stack import PatternRows, PatternStack

# A proof of Z ⪰ 0 starts from a shift of at least this share of Z's largest entry.
SMALLEST_SHIFT = 1e-16
# An eigenvalue of X weighs at least this much in u, from which Gₖ must be recovered.
SMALLEST_WEIGHT = 1e-10
# One change of face raises the rank by at most this much.
LARGEST_RISE = 4
# The barrier of Z is taken over this many of its lowest eigenvalues.
BARRIER_MODES = 4


class SparseSemidefinite(Cone):
    """One matrix on a sparse pattern: Z is semidefinite, and X has a semidefinite completion.

    It has no Jordan algebra. The interior-point method works on its cliques instead.
    """

    def __init__(self, pattern: Pattern, hermitian: bool, touched: Array) -> None:
        self.stack = PatternStack(pattern, hermitian, touched)
        self.algebra = SlackAlgebra(self.stack)
        self.size, self.degree, self.support = self.stack.size, pattern.n, self.stack.support
        self.starts = np.zeros(1, int)

    def entry_sizes(self, magnitudes: Array) -> Array:
        return self.stack.entry_sizes(magnitudes)

    def divided(self, v: Array, gauge: Array) -> Array:
        return self.stack.divided(v, self.stack.roots(gauge))

    def identity(self) -> Array:
        return self.stack.identity()

    def shortfall(self, z: Array, slack: Array) -> Array:
        """Bound −λ_min(z) by a shift that a Cholesky factor proves, within a factor of four."""
        least = np.maximum(slack[:, 0], SMALLEST_SHIFT * np.abs(z).max(axis=1, initial=1e-100))
        shifts = [self.algebra.definite_shift(*pair) for pair in zip(z, least, strict=True)]
        return np.reshape(shifts, slack.shape)

    def rows(self, row: Array, col: Array, m: int) -> ConeRows:
        return PatternRows(self.stack, row, col, m)

    def of_factor(self, Y: Array) -> tuple[Face, Array]:
        """Return the face and the part of X = Y·Yᴴ."""
        U, lengths, _ = np.linalg.svd(Y, full_matrices=False)
        return self.of_eigenpairs(lengths**2, U)

    def of_eigenpairs(self, values: Array, U: Array) -> tuple[Face, Array]:
        face = SparseFace(self, np.array([len(values)]))
        if not len(values):
            return face, np.zeros(face.size)
        return face, face.diagonal_part(U[None], values[None])


class SparseFace(FactoredFace):
    """The face X = G·S·Gᴴ of a sparse block, which judges Z by sparse factorizations."""

    cone: SparseSemidefinite
    stack: PatternStack

    def __init__(self, cone: SparseSemidefinite, ranks: Array) -> None:
        super().__init__(cone, cone.stack, ranks)
        self.rank = int(ranks[0])

    def x(self, part: Array) -> Array:
        G, S = self.factors(part)
        return self.stack.entries(G @ S, G)

    def eigenpairs(self, part: Array) -> tuple[Array, Array]:
        """Return the eigenvalues of one X on the face, and their orthonormal vectors."""
        U, values = self.eigenbasis(part)
        return values[0, : self.rank], U[0, :, : self.rank]

    def weights(self, part: Array) -> Array:
        """Weigh G as the factor G·√S, since its own entries shrink as the block grows."""
        weights = super().weights(part)
        G, S = self.factors(part)
        root = np.sqrt(np.abs(S[0].diagonal()).clip(1)).repeat(self.stack.width)
        factor = G.view(float) * root
        weights[: self.middle] = (root / (1 + np.abs(factor))).ravel()
        return weights

    def _pins(self, part: Array) -> Array:
        return pinned_rows(self.factors(part)[0][0, :, : self.rank])

    def _dual_margins(self, part: Array, z: Array, exact: Array | None) -> Array:
        algebra, margins = self.cone.algebra, np.ones((len(part), 1))
        for k in range(len(part)):
            if exact is None:
                if algebra.count_below(z[k], -NOISE, self._pins(part[k])):
                    margins[k] = -1.0
            elif exact[0]:
                values, _ = algebra.lowest_modes(z[k], self.eigenpairs(part[k])[1], NOISE)
                margins[k] = values.min(initial=1.0)
        return margins

    def _vanishing_in_z(self, part: Array, z: Array, threshold: float) -> Array:
        count = self.cone.algebra.count_below
        pairs = zip(part, z, strict=True)
        return np.array([[count(slack, threshold, self._pins(own))] for own, slack in pairs])

    def resplit(self, part: Array, z: Array, sticky: bool) -> Split:
        """Split X − Z on the range of X, and then add the modes in which Z is not positive."""
        cone, algebra = self.cone, self.cone.algebra
        values, U = self.eigenpairs(part)
        values, rotation = np.linalg.eigh(np.diag(values) - adjoint(U) @ (self.stack.matrix(z) @ U))
        stays = values > -NOISE / 2
        dropped = -values[~stays]
        values, U = values[stays], U @ rotation[:, stays]
        # A direction that X has just left has no room in Z yet, and is not to come straight back.
        room = float(min(dropped.min(), 100 * OVERSHOOT)) if len(dropped) else 0.0
        if algebra.count_below(z, NOISE / 2 - room, pinned_rows(U)):
            lowest, modes = algebra.lowest_modes(z, U, NOISE, LARGEST_RISE)
            rises = np.flatnonzero(lowest < NOISE / 2 - room)[:LARGEST_RISE]
            values, U = np.append(values, -lowest[rises]), np.hstack((U, modes[:, rises]))
        order = np.argsort(-values)
        shift = algebra.definite_shift(z, room + NOISE, pinned_rows(U))
        face, new = cone.of_eigenpairs(values[order], U[:, order])
        return Split(face, new, z + 2 * shift * cone.identity())

    def held(self, part: Array, z: Array) -> Split:
        """Stay on this face, with a guide that is definite off it even if Z is not."""
        shift = self.cone.algebra.definite_shift(z, NOISE, self._pins(part))
        return Split(self, part, z + 2 * shift * self.cone.identity())

    def chart(self, part: Array, z: Array, rows: ConeRows, M: Assembly) -> Chart | None:
        assert isinstance(rows, PatternRows)
        U, values = self.eigenbasis(part)
        pins = pinned_rows(U[0, :, : self.rank])
        if is_off_face(values) or self.cone.algebra.count_below(z, 1 / LARGEST_INVERSE, pins):
            return None
        chart = SparseChart(self, U, values, z, rows, M)
        chart.lift_curvature(rows, pins)
        return chart


class SparseChart(FactoredChart):
    """The chart that solves for G with its pinned rows held, and then turns it to UᴴG = I.

    Its coordinates are those of S followed by u, by columns.
    """

    face: SparseFace
    stack: PatternStack

    def lift_curvature(self, rows: PatternRows, pins: Array) -> None:
        """Add the coordinates u to N."""
        algebra, rank, width = self.face.cone.algebra, self.face.rank, self.stack.width
        self._range, self._pins = self.U[0, :, :rank], pins
        self._root = np.sqrt(2 * np.maximum(self.values[0, :rank], SMALLEST_WEIGHT))
        B, Z = rows.images(self._range * self._root), algebra.real_form(self.z, pins)
        order = width * self.stack.n
        B = Triplets(B.row, B.col, B.value * ~np.isin(B.col % order // width, pins))
        starts = order * np.arange(rank)[:, None]
        H = Triplets((starts + Z.row).ravel(), (starts + Z.col).ravel(), np.tile(Z.value, rank))
        self.N = LiftedColumns(self.N, B, H, rank * order)
        self.owner = np.zeros(self.N.shape[1], int)

    def _lifted(self, R: Array) -> Array:
        """Return a batch of matrices like G as coordinates u, without their pinned rows."""
        columns = (R[..., : self.face.rank] * self._root).swapaxes(-1, -2).copy()
        columns[..., self._pins] = 0
        return reals(columns, 2)

    def _unlifted(self, s: Array) -> tuple[Array, Array]:
        """Return for a batch of coordinates the turn of G with UᴴG = I, and the coordinates of S.

        G·(I − C) with (I + C)·S·(I + C)ᴴ is the same X, to first order.
        """
        face, batch = self.face, s.shape[:-1]
        u = np.ascontiguousarray(s[..., face.dimension :]).view(self.stack.dtype)
        turn = np.zeros((*batch, *self.U.shape), self.stack.dtype)
        columns = u.reshape(*batch, face.rank, self.stack.n).swapaxes(-1, -2)
        turn[..., 0, :, : face.rank] = columns / self._root
        C = adjoint(self.U) @ turn
        core = s[..., : face.dimension] + 2 * self.basis.pack(reals(C * self.values[:, None, :], 3))
        return turn - self.U @ C, core

    def predict(self, k: int, known: Array | None) -> tuple[Array, Array]:
        R = self._known_terms(k, known)
        x, g = self._predicted(k, R)
        return x, np.concatenate((g, -self._lifted(R[0])))

    def complete(self, k: int, w: Array, s: Array) -> Array:
        return self._completed(k, w, *self._unlifted(s))

    def within(self, s: Array) -> Array:
        return super().within(self._unlifted(s)[1])

    def lift(self, s: Array) -> Array:
        return super().lift(self._unlifted(s)[1])

    def barrier(self, directions: Array) -> tuple[Array, Array, Array]:
        inverse, trace, curved = super().barrier(self._unlifted(directions.T)[1].T)
        return self._pulled_back(inverse), self._pulled_back(trace), self._pulled_back(curved.T).T

    def _pulled_back(self, gradients: Array) -> Array:
        """Apply the transpose of the map from this chart's coordinates to those of S."""
        flat = self.basis.unpack(gradients, self.core_size).view(self.stack.dtype)
        core = flat.reshape(*gradients.shape[:-1], self.face.width, self.face.width)
        return np.concatenate((gradients, self._lifted(self.U[0] @ core)), axis=-1)

    @cached_property
    def _factors(self) -> SlackFactors:
        return self.face.cone.algebra.factored(self.z, 0.0, self._pins)

    def primal_spectrum(self, s: Array) -> Array:
        _, change = self.face.factors(self.within(s))
        root = (np.maximum(self.values[0], 0) + OVERSHOOT) ** -0.5
        return np.linalg.eigvalsh(root[:, None] * change[0] * root)

    def dual_spectrum(self, dz: Array) -> Array:
        """Return Ritz values, which come first to the extremes that limit a step."""
        change, Z = self.stack.matrix(dz), self.stack.matrix(self.z)
        basis = krylov_basis(lambda v: self._factors.solve(change @ v), self._range, 1)
        metric = adjoint(basis) @ (Z @ basis)
        definite.add_to_diagonal(metric, NOISE)
        if not len(metric):
            return np.zeros(1)
        return sla.eigh(adjoint(basis) @ (change @ basis), metric, eigvals_only=True)

    @cached_property
    def _root_of_inverse(self) -> Array:
        """V with W ≈ V·Vᴴ, over the lowest modes of Z."""
        algebra = self.face.cone.algebra
        values, modes = algebra.modes_by(self._factors, self.z, self._range, 2)
        return modes[:, :BARRIER_MODES] / np.sqrt(np.maximum(values[:BARRIER_MODES], NOISE))

    def pseudo_inverse(self) -> Array:
        V = self._root_of_inverse[None]
        return self.stack.entries(V, V)

    def dual_hessian(self, dz: Array) -> Array:
        V = np.broadcast_to(self._root_of_inverse, (len(dz), 1, *self._root_of_inverse.shape))
        return self.stack.entries(V @ (adjoint(V) @ self.stack.times(dz, V)), V)
