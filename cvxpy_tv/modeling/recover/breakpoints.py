"""Which piece of a nonsmooth atom is in force, from which of the atom's own cones bind.

An atom's cones only tell while they are *tight*, that is while something presses on the atom.
Inside a constraint that does not bind they tell nothing, and the atom has no breakpoints.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import PSD, SOC, Equality, Zero

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.compile.curved import CURVED
from cvxpy_tv.modeling.compile.program import PlacedConstraint


@dataclass(frozen=True)
class Piece:
    """The piece of an atom that is in force, and where that is known; `tight` broadcasts."""

    state: Array
    tight: Array


def nullity(placed: PlacedConstraint, at_rows: Array) -> Array:
    """Return for each cone of a constraint how many of its eigenvalues are zero.

    `at_rows` holds the rank of each cone of the program at its first row.
    """
    constraint, ranks = placed.constraint, at_rows[placed.rows]
    if isinstance(constraint, PSD):
        *stack, _, order = constraint.shape
        return order - ranks.reshape(*stack, -1).sum(axis=-1)
    if isinstance(constraint, SOC):
        return 2 - ranks.reshape(constraint.args[0].size, -1)[:, 0]
    if isinstance(constraint, cp.PowConeND):  # it binds if each cone of its chain does
        return 2 - ranks[::3].reshape(constraint.args[1].size, -1).max(axis=1)
    if isinstance(constraint, CURVED):
        return 2 - ranks[::3].reshape(constraint.args[0].shape, order="F")
    return 1 - ranks.reshape(constraint.shape)


class Breakpoints:
    """The piece in force of one of the user's atoms, as the cones of its rule show it."""

    def __init__(self, atom: cp.Expression, placed: list[PlacedConstraint]) -> None:
        self.atom = atom
        cones = [one for one in placed if not isinstance(one.constraint, Equality | Zero)]
        self.placed = sorted(cones, key=lambda one: one.constraint.id)  # in the rule's order

    def change(self, before: Array, after: Array) -> tuple[Array, Array] | None:
        """Return the states on both sides, if the atom has a breakpoint between these ranks."""
        old, new = self._piece(before), self._piece(after)
        if old is None or new is None:
            return None
        if not ((old.state != new.state) & old.tight & new.tight).any():
            return None
        return old.state, new.state

    def _piece(self, at_rows: Array) -> Piece | None:
        atom = self.atom
        if any(isinstance(placed.constraint, CURVED) for placed in self.placed):
            return None  # smooth
        linear, second_order, matrices = [], [], []
        for placed in self.placed:
            zeros = nullity(placed, at_rows)
            if isinstance(placed.constraint, SOC):
                second_order.append(zeros)
            elif isinstance(placed.constraint, PSD):
                matrices.append(zeros)
            else:
                linear.append(zeros > 0)
        if is_modulus(atom) and second_order:
            return off_apex(atom, second_order[0])
        if isinstance(atom, cp.abs | cp.norm1 | cp.huber):
            positive, negative = linear  # where the bound equals x, and where it equals −x
            return Piece(positive.astype(int) - negative, positive | negative)
        if isinstance(atom, cp.maximum | cp.minimum):
            attaining = np.array(np.broadcast_arrays(*linear))
            return Piece(attaining, np.asarray(attaining.any(axis=0)))
        if isinstance(atom, cp.max | cp.min | cp.norm_inf):
            attaining = np.sum(linear, axis=0)  # 2 where the largest magnitude is zero
            return Piece(attaining, np.asarray(attaining.any(axis=atom.axis, keepdims=True)))
        if isinstance(atom, cp.normNuc):
            shape = atom.args[0].shape
            return Piece(sum(shape) - matrices[0], matrices[0] >= max(shape))
        if isinstance(atom, cp.lambda_max | cp.sigma_max):
            return Piece(matrices[0], matrices[0] > 0)
        if isinstance(atom, Pnorm) or not (linear or matrices):
            return None  # smooth
        counts = np.concatenate([np.ravel(zeros) for zeros in linear + matrices]).astype(int)
        return Piece(counts, np.asarray(counts.any()))


def is_modulus(atom: cp.Expression) -> bool:
    """Whether the atom adds up Euclidean lengths, each of which has its kink at zero."""
    return isinstance(atom, cp.abs | cp.norm1) or (isinstance(atom, Pnorm) and atom.p == 2)


def off_apex(atom: cp.Expression, zeros: Array) -> Piece:
    """Return the piece of a modulus: 1 for each length that is not zero."""
    shape = atom.shape if isinstance(atom, Pnorm) else atom.args[0].shape
    zeros = zeros.reshape(shape, order="F")
    return Piece((zeros < 2).astype(int), zeros > 0)
