"""Constraints in curved cones: the one for `log_det`, and how each lists its entries."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.constraints import ExpCone, PowCone3D, PowConeND
from cvxpy.constraints.cones import Cone

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.curved import Curved, Exponential, LogDet, Power


class LogDetCone(Cone):
    """Our compiler's constraint u ≤ v·log det(W / v), on the Hermitian part of W."""

    def __init__(self, u: cp.Expression, v: cp.Expression, W: cp.Expression) -> None:
        super().__init__([u, v, W])

    def is_dcp(self, dpp: bool = False) -> bool:
        return True

    def is_dgp(self, dpp: bool = False) -> bool:
        return False

    @property
    def residual(self) -> None:
        return None

    def _dual_cone(self, *args: cp.Expression) -> None:
        return None


CURVED = (ExpCone, PowCone3D, PowConeND, LogDetCone)


@dataclass(frozen=True)
class CurvedBlocks:
    """The blocks of one curved cone; `rows` has a line of row numbers for each."""

    cone: Curved
    rows: Array

    def take(self, chosen: Array) -> "CurvedBlocks":
        return CurvedBlocks(self.cone.take(chosen), self.rows[chosen])


def grouped(blocks: list[CurvedBlocks]) -> list[CurvedBlocks]:
    """Join the blocks of one kind into one cone."""
    alike: dict[tuple[str, int], list[CurvedBlocks]] = {}
    for each in blocks:
        alike.setdefault((each.cone.name, each.cone.order), []).append(each)
    groups = []
    for _, members in sorted(alike.items()):
        rows, cones = np.vstack([each.rows for each in members]), [each.cone for each in members]
        cone = cones[0].take(np.zeros(len(rows), int))
        if isinstance(cone, Power):
            cone = Power(np.concatenate([each.alpha for each in cones if isinstance(each, Power)]))
        groups.append(CurvedBlocks(cone, rows))
    return groups


@dataclass(frozen=True)
class Triple:
    """Three expressions whose entries, in Fortran's order, lie in the `cone`."""

    args: list[cp.Expression]
    cone: Curved


def triple(constraint: cp.Constraint, alpha: Array | None) -> Triple:
    """Write a constraint in exponential cones, or in power cones with these exponents."""
    if alpha is None:
        return Triple(list(constraint.args), Exponential(constraint.args[0].size))
    if isinstance(constraint, PowCone3D):
        exponents = np.broadcast_to(np.ravel(alpha, order="F"), constraint.args[0].size)
        return Triple(list(constraint.args), Power(exponents.astype(float)))
    return chained(constraint, alpha)


def chained(constraint: PowConeND, alpha: Array) -> Triple:
    """Write each mean of n entries as n − 1 cones: entry k, and the mean of those after it."""
    W, z = constraint.args
    if constraint.axis == 1:
        W, alpha = W.T, alpha.T
    n = W.shape[0]
    W, alpha = cp.reshape(W, (n, z.size), order="F"), alpha.reshape(n, z.size)
    later = [cp.Variable((n - 2, z.size))] if n > 2 else []
    means = cp.vstack([cp.reshape(z, (1, z.size), order="F"), *later, W[-1:]])
    exponents = alpha / np.cumsum(alpha[::-1], axis=0)[::-1]
    return Triple([W[:-1], means[1:], means[:-1]], Power(exponents[:-1].ravel(order="F")))


def cone_count(constraint: cp.Constraint) -> int:
    """Return the number of our cones that a constraint takes."""
    if isinstance(constraint, PowConeND):
        return constraint.args[0].size - constraint.args[1].size
    return constraint.args[0].size


def determinant_cone(constraint: LogDetCone) -> LogDet:
    W = constraint.args[2]
    return LogDet(W.shape[0], 1, W.is_complex())


def dual(constraint: cp.Constraint, y: Array) -> Array:
    """Arrange a batch of multipliers of a constraint's rows as its `save_dual_value` takes them."""
    y = y.reshape(len(y), cone_count(constraint), 3)
    if isinstance(constraint, ExpCone):
        return y
    if isinstance(constraint, PowCone3D):
        return y.swapaxes(1, 2)
    y = y.reshape(len(y), constraint.args[1].size, -1, 3)
    return np.concatenate((y[..., 0], y[:, :, -1:, 1], y[:, :, :1, 2]), axis=2).swapaxes(1, 2)
