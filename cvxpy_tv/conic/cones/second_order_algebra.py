"""The Jordan algebra of second-order cones {(x₀, x₁): x₀ ≥ ‖x₁‖}, side by side in one vector.

A block has the two eigenvalues x₀ ± ‖x₁‖ (Alizadeh and Goldfarb, Math. Program. 95, 2003).
J is diag(1, −1, …, −1).

A *rotated* cone {2·p·q ≥ ‖w‖²} is stored as x = ((p + q) / √2, (p − q) / √2, w). Only its sizes
are taken in p and q, which may have units of their own.
"""

from collections.abc import Callable

import numpy as np

from cvxpy_tv.conic.arrays import Array

from .base import Cone, Metric, Ruler, longest_step
from .metric import JordanMetric


def rotated_pairs(v: Array, heads: Array) -> Array:
    """Take (p, q) at each head to (x₀, x₁), or back: the map is its own inverse."""
    if not len(heads):
        return v
    v, first, second = v.copy(), v[..., heads], v[..., heads + 1]
    v[..., heads], v[..., heads + 1] = (first + second) / np.sqrt(2), (first - second) / np.sqrt(2)
    return v


class SecondOrderAlgebra(Cone):
    """A product of second-order cones of the given sizes, of which some are `rotated`.

    `head` is one at each x₀ and `tail` at each entry of x₁; multiplying by them selects those
    entries. Indexing by `owner` repeats a number per block for each of the block's entries.
    """

    def __init__(self, sizes: list[int], rotated: tuple[int, ...] = ()) -> None:
        self.sizes = np.array(sizes)
        self.size, self.degree = int(self.sizes.sum()), len(sizes)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.head = np.zeros(self.size)
        self.head[self.starts] = 1.0
        self.tail = 1 - self.head
        self.J = self.head - self.tail
        self._rotated = np.array(rotated, int)

    def dot(self, u: Array, v: Array) -> Array:
        """Return the inner product of u and v in each block."""
        if self.count == 1:
            return np.vecdot(u, v)[..., None]
        return np.add.reduceat(u * v, self.starts, axis=-1)

    def spread(self, by_block: Array) -> Array:
        """Repeat a number per block for each of its entries, or leave that to broadcasting."""
        return by_block if self.count == 1 else by_block.repeat(self.sizes, axis=-1)

    def radius(self, x: Array) -> Array:
        """Return ‖x₁‖ for each block."""
        return np.sqrt(self.dot(x * self.tail, x))

    def lowest(self, x: Array) -> Array:
        """Return the lower eigenvalue of each block."""
        return x[..., self.starts] - self.radius(x)

    def determinant(self, x: Array) -> Array:
        head, radius = x[..., self.starts], self.radius(x)
        return (head - radius) * (head + radius)

    def entry_sizes(self, magnitudes: Array) -> Array:
        by_block, heads = self.magnitudes(magnitudes), self.starts[self._rotated]
        p, q = magnitudes[:, heads], magnitudes[:, heads + 1]
        by_block[:, self._rotated] = np.sqrt(p) * np.sqrt(q)
        sizes = by_block.repeat(self.sizes, axis=1)
        sizes[:, heads], sizes[:, heads + 1] = p, q
        return sizes

    def divided(self, v: Array, gauge: Array) -> Array:
        heads = self.starts[self._rotated]
        return rotated_pairs(rotated_pairs(v, heads) / gauge, heads)

    @property
    def diagonal(self) -> Array:
        diagonal = self.head.copy()
        diagonal[self.starts[self._rotated] + 1] = 1.0
        return diagonal

    def identity(self) -> Array:
        return self.head.copy()

    def inverse(self, z: Array) -> Array:
        return self.J * z / self.spread(self.determinant(z))

    def mapped(self, v: Array, function: Callable[[Array], Array]) -> Array:
        head, radius = v[self.starts], self.radius(v)
        upper, lower = function(head + radius), function(head - radius)
        result = v * ((upper - lower) / (2 * radius + np.finfo(float).tiny))[self.owner]
        result[self.starts] = (upper + lower) / 2
        return result

    def triple(self, x: Array, v: Array, w: Array) -> Array:
        wv, xv, xw = (self.spread(self.dot(*pair)) for pair in ((w, v), (x, v), (self.J * x, w)))
        return x * wv + w * xv - xw * self.J * v

    def triple_deviations(self, x: Array, w: Array, gain: Array) -> tuple[Array, Array]:
        """Write v ↦ triple(x, v, w) as `gain`·I plus three orthogonal terms of rank one.

        Return the unit vector of each term, and for each block the weights of the terms.
        """

        def normalized(v: Array) -> Array:
            return v / self.spread(np.maximum(np.sqrt(self.dot(v, v)), np.finfo(float).tiny))

        first = normalized(x * self.tail)
        second = w * self.tail
        for _ in range(2):  # once leaves rounding along the first, where x and w are parallel
            second = second - self.spread(self.dot(first, second)) * first
        basis = np.array([self.head, first, normalized(second)])
        of_x, of_w = self.dot(basis, x).T, self.dot(basis, w).T
        core = of_x[:, :, None] * of_w[:, None, :]
        core = core + core.swapaxes(1, 2)
        core[:, 0, 0] -= 2 * gain
        weights, rotation = np.linalg.eigh(core)
        if self.count == 1:
            return rotation[0].T @ basis, weights
        return np.einsum("bn,nbk->kn", basis, rotation[self.owner]), weights

    def spectrum(self, x: Array, dx: Array) -> Array:
        return self._spectrum(self.J * x, self.determinant(x), dx)

    def _spectrum(self, mirrored: Array, determinant: Array, dx: Array) -> Array:
        mean = self.dot(mirrored, dx) / determinant
        spread = np.sqrt(np.maximum(mean**2 - self.dot(self.J * dx, dx) / determinant, 0))
        return np.concatenate((mean - spread, mean + spread))

    def ruler(self, x: Array, dual: bool = False) -> Ruler:
        of_x = self.J * x, self.determinant(x)
        return lambda dx, limit, rough: longest_step(self._spectrum(*of_x, dx), limit)

    def metric(self, x: Array, z: Array) -> Metric:
        return SecondOrderMetric(self, x, z)

    def shortfall(self, z: Array, slack: Array) -> Array:
        return -self.lowest(z)


class SecondOrderMetric(JordanMetric):
    """The Jordan metric, with the term that does not depend on v computed once."""

    _cone: SecondOrderAlgebra

    def __init__(self, cone: SecondOrderAlgebra, x: Array, z: Array) -> None:
        super().__init__(cone, x, z)
        self._diagonal = cone.spread(cone.dot(cone.J * x, self.w)) * cone.J

    def apply(self, v: Array) -> Array:
        cone, x, w = self._cone, self._x, self.w
        return (
            x * cone.spread(cone.dot(w, v)) + w * cone.spread(cone.dot(x, v)) - self._diagonal * v
        )
