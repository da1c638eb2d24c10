"""One measure of the residual for any solver's answer to a cone program, in its own units.

The program is: minimise ½·xᵀPx + cᵀx subject to G·x + h in a product of cones, with multipliers y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from cvxpy_tv.conic.arrays import Array, Matrix, largest
from cvxpy_tv.conic.cones.curved import Curved
from cvxpy_tv.conic.cones.triangle import triangle

Violation: TypeAlias = Callable[[Array], float]  # an upper bound on the distance to a cone
# Moving a point of a power cone inwards by one of these may show that it is nearer than its
# formula, which is not Lipschitz at the boundary, suggests.
INWARD_SHIFTS = np.concatenate(([0.0], np.logspace(-14, -4, 11)))


@dataclass(frozen=True)
class ConeSection:
    """A run of rows, with the violation of their cone and that of its dual cone."""

    rows: Array | slice
    primal: Violation
    dual: Violation


def zero(rows: Array | slice) -> ConeSection:
    """Return the section of equations, whose multipliers are free."""
    return ConeSection(rows, largest, lambda v: 0.0)


def nonneg(rows: Array | slice) -> ConeSection:
    return self_dual(rows, lambda v: -v.min(initial=0.0))


def self_dual(rows: Array | slice, violation: Violation) -> ConeSection:
    return ConeSection(rows, violation, violation)


def second_order(rows: Array | slice, size: int) -> ConeSection:
    """Return the section of second-order cones of one size, each with its bound first."""

    def violation(v: Array) -> float:
        cones = v.reshape(-1, size)
        return (np.linalg.norm(cones[:, 1:], axis=1) - cones[:, 0]).max()

    return self_dual(rows, violation)


def semidefinite(rows: Array | slice, matrices: Callable[[Array], Array]) -> ConeSection:
    """Return the section of semidefinite cones, whose entries `matrices` turns into a stack."""
    return self_dual(rows, lambda v: -np.linalg.eigvalsh(matrices(v)).min())


def from_svec(n: int, hermitian: bool, v: Array) -> Array:
    """Unpack triangles, whose off-diagonal entries carry a factor √2, to a stack of matrices."""
    entries = triangle(n, hermitian)
    floats = 2 * n * n if hermitian else n * n
    flat = entries.unpack(v.reshape(-1, len(entries)), floats)
    return flat.view(complex if hermitian else float).reshape(-1, n, n)


def packed(rows: Array | slice, n: int, hermitian: bool) -> ConeSection:
    """Return the section of semidefinite cones of order n that are stored as triangles."""
    return semidefinite(rows, partial(from_svec, n, hermitian))


def curved(rows: Array | slice, cone: Curved) -> ConeSection:
    """Return the section of the blocks of a curved cone."""
    return ConeSection(
        rows,
        lambda s: -cone.depth(cone.blocks(s)).min(),
        lambda y: -cone.dual_depth(cone.blocks(y)).min(),
    )


def power(rows: Array | slice, alpha: Array) -> ConeSection:
    """Return the section of power cones ∏ xᵢ^αᵢ ≥ |z|. A row of `alpha` belongs to one cone."""

    def violation(weights: Array | float, v: Array) -> float:
        cones = v.reshape(len(alpha), -1)
        base = cones[:, :-1] + INWARD_SHIFTS[:, None, None]
        mean = np.prod((base.clip(0) / weights) ** alpha, axis=-1)
        excess = np.maximum(np.abs(cones[:, -1]) - mean, -base.min(axis=-1))
        return np.maximum(excess, INWARD_SHIFTS[:, None]).min(axis=0).max()

    return ConeSection(rows, partial(violation, 1.0), partial(violation, alpha))


def residual(
    P: Matrix | None, c: Array, G: Matrix, h: Array, sections: list[ConeSection], x: Array, y: Array
) -> float:
    """Return the largest of the relative primal infeasibility, dual infeasibility and gap."""
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return np.inf
    finite = np.where(np.isfinite(h), h, 0.0)
    slack = G @ x + h
    Px = np.zeros_like(x) if P is None else P @ x
    primal = max((section.primal(slack[section.rows]) for section in sections), default=0.0)
    dual = max([largest(Px + c - G.T @ y), *(s.dual(y[s.rows]) for s in sections)])
    upper = c @ x + Px @ x / 2
    lower = -finite @ y - Px @ x / 2
    gap = abs(upper - lower) / (1 + abs(upper) + abs(lower))
    return float(max(primal / (1 + largest(finite)), dual / (1 + largest(c)), gap))
