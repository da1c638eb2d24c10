"""A CVXPY problem as a cone program: minimise cᵀx subject to G·x in a product of cones.

Column 0 of x is the constant 1. The multipliers y of the rows satisfy c = Gᵀy off that column,
which gives them the signs of CVXPY's dual values. Matrices take their svec.
"""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.cones.triangle import Triangle, triangle
from cvxpy_tv.conic.tensor import Tensor

from . import curved
from .curved import CURVED, CurvedBlocks, Triple


def coordinates(n: int, hermitian: bool, pattern: Pattern | None) -> Triangle:
    """Return what the rows of a matrix stand for, as places in the dense matrix."""
    return triangle(n, hermitian) if pattern is None else pattern.triangle(hermitian, n)


@dataclass(frozen=True)
class Block:
    """The rows of one cone. `order` is a matrix's side, and 2 for a second-order cone.

    A matrix with a `pattern` has rows only there. A cone that `is_rotated` is 2·p·q ≥ ‖w‖².
    """

    rows: Array
    order: int = 2
    hermitian: bool = False
    pattern: Pattern | None = None
    is_rotated: bool = False

    def coordinates(self) -> Triangle:
        return coordinates(self.order, self.hermitian, self.pattern)


@dataclass
class Program:
    """A cone program, as its coefficients and the numbers of its rows in each kind of cone.

    `tensor` holds G, and c in the row numbered `size`. With `completes`, the matrices that have a
    pattern are variables, and may be anything off it. Otherwise they are zero there.
    """

    tensor: Tensor
    size: int
    zero: Array
    nonneg: Array
    soc: list[Block]
    psd: list[Block]
    completes: bool = False
    curved: list[CurvedBlocks] = field(default_factory=list)

    @property
    def cone_rows(self) -> Array:
        """The rows that are no equations, in the order of the standard form's compact vector."""
        blocks: list[Block | CurvedBlocks] = [*self.soc, *self.curved, *self.psd]
        return np.concatenate([self.nonneg, *(block.rows.ravel() for block in blocks)])


@dataclass(frozen=True)
class PlacedConstraint:
    """A constraint, with the rows of the cone program that it became.

    `subject` is the user's constraint, or the variable whose attribute it stands for. It is None
    for a constraint that an atom brought in, and `atom` is then that node of the user's expression,
    even if the atom's rule went through other atoms. A matrix with a `pattern` has rows only there.
    An exponential or a power constraint has the rows of its `triple`, cone by cone.
    """

    constraint: cp.Constraint
    rows: slice
    subject: cp.Constraint | cp.Variable | None
    atom: cp.Expression | None = None
    pattern: Pattern | None = None
    triple: Triple | None = None

    @property
    def is_written(self) -> bool:
        """Whether it stands in the problem's list of constraints."""
        return self.subject is self.constraint

    def dual(self, y: Array) -> Array:
        """Return CVXPY's dual values, from a batch of multipliers of all rows.

        A second-order constraint has one row for each of its cones. A matrix is left zero off its
        pattern.
        """
        constraint, y = self.constraint, y[:, self.rows]
        if isinstance(constraint, CURVED):
            return curved.dual(constraint, y)
        if isinstance(constraint, SOC):
            cones = constraint.args[0].size
            y = y.reshape(len(y), cones, y.shape[1] // max(cones, 1))
            if not constraint.args[1].is_complex():
                return y
            real, imaginary = np.split(y[:, :, 1:], 2, axis=2)
            return np.concatenate((y[:, :, :1], real + 1j * imaginary), axis=2)
        expr = constraint.expr
        if isinstance(constraint, PSD) and expr.size:
            n, is_complex = expr.shape[-1], expr.is_complex()
            entries = coordinates(n, is_complex, self.pattern)
            reals = 2 * n * n if is_complex else n * n
            flat = entries.unpack(y.reshape(len(y), -1, len(entries)), reals)
            y = flat.view(complex) if is_complex else flat
        elif expr.is_complex():
            y = y[:, : expr.size] + 1j * y[:, expr.size :]
        return y.reshape(len(y), *expr.shape)
