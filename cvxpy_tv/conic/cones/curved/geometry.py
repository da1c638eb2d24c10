"""What the cones that are not symmetric have in common.

Such a cone K has a curved boundary, on which x = s·P and z = r·Q for one pair of orthogonal unit
*rays* P of K and Q of K*. The dual cone is a linear image of the cone: z is in K* exactly when its
*mirror* T·z is in K. T is symmetric, and acts on the first two entries of a block.

Capitals name arrays that have the blocks and their entries as the last two axes.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.base import Chart, Cone, Ruler, Split
from cvxpy_tv.conic.effort import MILLISECOND
from cvxpy_tv.conic.linalg.base import Assembly
from cvxpy_tv.conic.tensor import Tensor

from .rows import CurvedRows

# A line takes steps, with a column for each block, and tells which of them stay inside the cone.
Line: TypeAlias = Callable[[Array], Array]

# The search for the boundary tries these shares of its limit, and then cuts the bracket this finely
# so many times. That finds a step to three digits.
FIRST_SHARES = 4.0 ** np.arange(-15, 1)[:, None]
CUTS, ROUNDS = np.linspace(0, 1, 17)[1:, None], 3
# The effort of an iteration: that of Python's calls, and that for each entry.
CALLS, ENTRY = 1.2 * MILLISECOND, 2e4


class CurvedGeometry(Cone):
    """The geometry of a group of blocks of one curved cone, each with `width` entries.

    `name` and `order` say what a block is, as `canonicalize` lists it.
    `centre` is a point of K and of K* that is its own barrier's gradient.
    `mirror` holds the leading 2 × 2 corner of T for each block.
    `signs` are those that the entries have on an edge; zero for one that vanishes there.
    `inward` is the sign in which an entry alone can always move within K, and otherwise zero.
    `homogenizing` are the entries that are 1 in an atom's epigraph, and so set the scale of errors.
    `fingerprint` tells cones of one name and size apart, by their exponents.
    """

    is_symmetric = False
    fingerprint = b""
    homogenizing = slice(1, 2)
    name: str
    order: int
    centre: Array
    mirror: Array
    signs: Array
    inward: Array

    def __init__(self, count: int, width: int, block_degree: int) -> None:
        self.width, self.block_degree = width, block_degree
        self.size, self.degree = count * width, count * block_degree
        self.starts = np.arange(count) * width

    @abstractmethod
    def take(self, chosen: Array) -> Self:
        """Return the cone of the blocks with these numbers."""

    @abstractmethod
    def depth(self, X: Array) -> Array:
        """Return about how far each block is inside K; outside, minus a bound on its distance."""

    @abstractmethod
    def line(self, X: Array, dX: Array) -> Line:
        """Return the line from an interior point X."""

    @abstractmethod
    def conjugate(self, X: Array) -> Array:
        """Return the Z at which the barrier of K* has the gradient −X, for an interior X."""

    @abstractmethod
    def rays(self, X: Array, Z: Array) -> tuple[Array, Array]:
        """Return the rays P and Q on which X and Z nearly lie."""

    @abstractmethod
    def products(self, X: Array, Z: Array) -> Array:
        """Return the size of the products that vanish, to first order, for X and Z on such rays."""

    @abstractmethod
    def separated(self, x: Array, z: Array, ranks: Array | None = None) -> Split:
        """Return a complementary pair near x and z, with its face.

        A block in doubt gets the higher rank, or else the one of the given `ranks`.
        """

    @abstractmethod
    def chart(
        self, face: Any, part: Array, z: Array, rows: CurvedRows, M: Assembly
    ) -> Chart | None:
        """Linearize at a point whose margins fit its `CurvedFace`; None if its rays do not."""

    def edges(self, V: Array) -> Array:
        """Mark the entries that belong to x, in the blocks where V = X − Z lies at an edge."""
        return np.zeros(V.shape, bool)

    @property
    def effort(self) -> float:
        return CALLS + ENTRY * self.size

    def blocks(self, v: Array) -> Array:
        return v.reshape(*v.shape[:-1], self.count, self.width)

    def flat(self, V: Array) -> Array:
        return V.reshape(*V.shape[:-2], self.size)

    def mirrored(self, Z: Array, back: bool = False) -> Array:
        """Apply T, which takes K* to K; or with `back` its inverse."""
        T, X = self._mirror_back if back else self.mirror, Z.copy()
        for row in (0, 1):
            X[..., row] = T[:, row, 0] * Z[..., 0] + T[:, row, 1] * Z[..., 1]
        return X

    @cached_property
    def _mirror_back(self) -> Array:
        return np.linalg.inv(self.mirror)

    def mirror_tensor(self, back: bool = False) -> Tensor:
        """Return T, or its inverse, as a matrix on the flat vector."""
        block, row, col = np.indices((self.count, 2, 2)).reshape(3, -1)
        rest = self.blocks(np.arange(self.size))[:, 2:].ravel()
        row, col = (np.append(self.starts[block] + own, rest) for own in (row, col))
        value = np.append(self._mirror_back if back else self.mirror, np.ones(len(rest)))
        return Tensor(row, col, np.zeros_like(row), value)[value != 0]

    def dual_depth(self, Z: Array) -> Array:
        return self.depth(self.mirrored(Z))

    def sizes(self, V: Array) -> Array:
        """Return a linear measure of each block that is positive on K and on K*."""
        return np.vecdot(V, self.centre)

    def gauge(self, sizes: Array, dual: bool = False, strict: bool = False) -> Array:
        V = self.blocks(sizes).copy()
        if dual:
            V[..., :2] = np.vecdot(np.abs(self.mirror), V[..., None, :2])
        counted = self.centre[0] != 0 if strict else self.homogenizing
        return V[..., counted].min(axis=-1).repeat(self.width, axis=-1)

    @property
    def diagonal(self) -> Array:
        return np.ones(self.size)

    def identity(self) -> Array:
        return self.centre.flatten()

    def shortfall(self, z: Array, slack: Array) -> Array:
        return -self.dual_depth(self.blocks(z))

    def ruler(self, x: Array, dual: bool = False) -> Ruler:
        def of_cone(v: Array) -> Array:
            return self.mirrored(self.blocks(v)) if dual else self.blocks(v)

        X = of_cone(x)
        return lambda dx, limit, rough: float(self.reach(X, of_cone(dx), limit).min())

    def reach(self, X: Array, dX: Array, limit: float) -> Array:
        """Return for each block nearly the longest step, up to the limit, that keeps it in K."""
        steps = np.full(self.count, limit)
        with np.errstate(all="ignore"):
            inside = self.line(X, dX)
            blocked = np.flatnonzero(~inside(steps[None])[0])
            if len(blocked):
                if len(blocked) < self.count:
                    inside = self.take(blocked).line(X[blocked], dX[blocked])
                low, high, every = 0 * steps[blocked], steps[blocked], np.arange(len(blocked))
                for shares in (FIRST_SHARES, *[CUTS] * ROUNDS):
                    tried = np.vstack((low, low + shares * (high - low)))
                    last = inside(tried[1:]).argmin(axis=0)
                    low, high = tried[last, every], tried[last + 1, every]
                steps[blocked] = low
        return steps

    def pushed_inside(self, X: Array, margin: Array | float) -> Array:
        """Move points that are in K, or nearly so, to at least about this far inside."""
        return X + (margin + 4 * (-self.depth(X)).clip(0))[:, None] * self.centre

    def complementary(self, x: Array, z: Array) -> tuple[Array, Array]:
        split = self.separated(x, z)
        return split.part, split.guide

    def centred(self, x: Array, z: Array, mu: float) -> tuple[Array, Array]:
        X, Z = self.blocks(x), self.blocks(z)
        margin = mu / (self.sizes(X + Z).clip(0) + np.sqrt(mu))
        short = (-self.dual_depth(Z)).clip(0)
        Z = Z + (margin + 4 * short)[:, None] * self.centre
        return self.flat(self.pushed_inside(X, margin)), self.flat(Z)

    def nearest_ranks(self, x: Array, z: Array) -> Array:
        return self.separated(x, z).face.ranks


def shortest(*moves: Array) -> Array:
    """Return the signed move of the least length; one that is NaN does not count."""
    best = moves[0]
    for move in moves[1:]:
        best = np.where(np.abs(move) < np.abs(best), move, best)
    return best


def unit(V: Array) -> Array:
    return V / np.sqrt(np.vecdot(V, V))[..., None]
