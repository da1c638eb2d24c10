"""The sparse system of a face, singular or not.

No basis of its null space is formed. A column that depends on earlier ones shows as a tiny pivot,
and that unknown is *pinned*: it gets a unit on the diagonal. The pinned matrix P is regular. It
solves a consistent system with zeros at the pins, and for each pin j, P⁻¹·eⱼ is a null vector.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest

from .base import SaddleSystem
from .cost import sparse_cost
from .dense import SMALLEST_SCALED
from .lifted import LiftedMatrix, Peeling
from .pivoted import PivotedFactors, fill_reducing_order

# This shift of the scaled diagonal only keeps pivots from being exactly zero.
ZERO_PIVOT_SHIFT = 1e-15
# A pivot of the scaled matrix below this marks a dependent column.
DEPENDENT_PIVOT = 1e-10
# A refinement that changes a solution by less than this share is below what a series needs.
NEEDLESS_CORRECTION = 1e-11
# A barrier is given all null directions of a side up to this many. Beyond, it gets a Krylov space
# of this many blocks, each of this many directions.
ALL_DIRECTIONS, KRYLOV_BLOCKS, BLOCK_DIRECTIONS = 48, 3, 8
# Of a direction that was in the span of others, rounding leaves less than this share.
INDEPENDENT = 1e-4


class SparseSaddle(SaddleSystem):
    """A sparse saddle system: scaled, rid of its singletons, and factored with pinned rows."""

    def __init__(self, matrix: LiftedMatrix) -> None:
        self.matrix, self.effort = matrix, sparse_cost(0.0, 2 * matrix.K.nnz)
        self.scale = matrix.scale(SMALLEST_SCALED, counts_columns=True)
        self.peeling = Peeling(matrix.scaled(self.scale))
        core = self.peeling.core
        self._signs = matrix.signs[core]
        # A lifted unknown with a definite H is in no null vector.
        self._can_be_pinned = ~matrix.is_lifted[core] | (self._signs > 0)
        self.pinned = np.diff(self.peeling.core_matrix.indptr) == 0
        if len(core):
            self._order = fill_reducing_order(self.peeling.core_matrix)
            self._factor()
            self._pin_below(DEPENDENT_PIVOT)

    def _factor(self) -> None:
        diagonal = self._signs * np.where(self.pinned, 1.0, ZERO_PIVOT_SHIFT)
        self._factors = PivotedFactors(self.peeling.core_matrix, diagonal, self._order)
        self.effort, self._refines = self.effort + self._factors.effort, True

    def _pin_below(self, threshold: float) -> None:
        dependent = (self._factors.pivots < threshold) & self._can_be_pinned & ~self.pinned
        if dependent.any():
            self.pinned = self.pinned | dependent
            self._factor()

    @property
    def nullity(self) -> int:
        return int(self.pinned.sum())

    def widened(self, threshold: float) -> Self | None:
        if threshold <= DEPENDENT_PIVOT or not len(self.pinned):
            return None
        wider = copy.copy(self)
        wider._pin_below(threshold)
        return wider if wider.nullity > self.nullity else None

    def solve(self, rhs: Array) -> Array:
        visible = self.matrix.visible
        scaled = self.matrix.padded(rhs * self.scale[:visible])
        on_core, known = self.peeling.reduced(scaled)
        if len(on_core):
            on_core = self._refined(on_core)
        return self.peeling.completed(scaled, known, on_core)[:visible] * self.scale[:visible]

    def _refined(self, rhs: Array) -> Array:
        """Solve on the core, with a step of iterative refinement until one has been needless."""
        first = self._factors.solve(rhs)
        if not self._refines:
            return first
        missed = rhs - self.peeling.core_matrix @ first - self._signs * self.pinned * first
        correction = self._factors.solve(missed)
        self._refines = largest(correction) >= NEEDLESS_CORRECTION * largest(first)
        return first + correction

    def _from_pins(self, at_pins: Array) -> Array:
        """Return the null vector of the core that has these values at the pins."""
        return self._factors.solve(self._signs * at_pins)

    def _null_vector(self, at_pins: Array) -> Array:
        """Return the visible null vector, in scaled units, that has these values at the pins."""
        zeros = np.zeros((*at_pins.shape[:-1], self.matrix.size))
        whole = self.peeling.completed(zeros, zeros.copy(), self._from_pins(at_pins))
        return whole[..., : self.matrix.visible]

    def _overlaps(self, scaled: Array) -> Array:
        """Return the inner product of a visible vector with the null vector of each pin."""
        on_core, _ = self.peeling.reduced(self.matrix.padded(scaled))
        return self._factors.solve(on_core) * self._signs * self.pinned

    def rays(self, rhs: Array) -> tuple[Array, Array, float]:
        m, scale = self.matrix.m, self.scale[: self.matrix.visible]
        scaled = rhs * scale
        ray, captured = np.zeros(len(rhs)), 0.0
        overlaps = self._overlaps(scaled) if self.singular else np.zeros(len(self.pinned))
        for side, sign in ((slice(m), 1), (slice(m, None), -1)):
            # Only its own pins serve a side: the others would add rounding errors to it.
            if (at_pins := overlaps * (self._signs == sign)).any():
                ray[side] = self._null_vector(at_pins)[side]
            if (square := float(ray[side] @ ray[side])) > 0:
                ray[side] *= ray[side] @ scaled[side] / square
                captured += float(ray[side] @ ray[side])
        share = np.sqrt(captured / max(scaled @ scaled, np.finfo(float).tiny))
        ray *= scale
        return ray[:m], -ray[m:], float(share)

    def null_directions(
        self, dual: bool, gradient: Callable[[], Array], hessian: Callable[[Array], Array]
    ) -> Array:
        m, visible = self.matrix.m, self.matrix.visible
        side = slice(m) if dual else slice(m, visible)
        scale = self.scale[side]
        on_side = self.pinned & ((self._signs > 0) == dual)
        pins = np.flatnonzero(on_side)
        if not len(pins):
            return np.zeros((len(scale), 0))

        def directions(weights: Array) -> Array:
            at_pins = np.zeros((len(weights), len(on_side)))
            at_pins[:, pins] = weights
            return (self._null_vector(at_pins)[:, side] * scale).T

        def pulled(forces: Array) -> Array:
            whole = np.zeros((forces.shape[1], visible))
            whole[:, side] = forces.T * scale
            return directions(self._overlaps(whole)[:, pins])

        if len(pins) <= ALL_DIRECTIONS:
            return directions(np.eye(len(pins)))
        # Applying the Hessian again and again finds the directions that move the least margins.
        anywhere = np.random.default_rng(0).standard_normal((BLOCK_DIRECTIONS - 1, len(pins)))
        blocks = [independent(np.hstack((pulled(gradient()[:, None]), directions(anywhere))))]
        for _ in range(KRYLOV_BLOCKS - 1):
            blocks.append(independent(pulled(hessian(blocks[-1]))))
        return independent(np.hstack(blocks))


def independent(columns: Array) -> Array:
    """Return an orthonormal basis of what the columns clearly span."""
    lengths = np.linalg.norm(columns, axis=0)
    basis, sizes, _ = np.linalg.svd(
        columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False
    )
    return basis[:, sizes > INDEPENDENT]
