"""The terms of a composite problem that act on vectors, each with its proximal map.

A term is a cone on some rows, minimised over the epigraph variables that stand in it alone. Such a
variable takes the place of one row, which then has a *price* in the objective. The maps are those
of Parikh and Boyd, Proximal Algorithms (Found. Trends Optim. 1, 2014), section 6, at the step 1:
any other step is a factor on the term's rows.
"""

from abc import ABC, abstractmethod

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.curved.triples import Triples
from cvxpy_tv.conic.cones.second_order import SecondOrder
from cvxpy_tv.conic.cones.second_order_algebra import rotated_pairs

NO_ROWS = np.zeros(0, int)
TINY = np.finfo(float).tiny


class Term(ABC):
    """A convex function of some `rows`. The `priced` rows are those of its epigraph variables.

    If it `is_sparsifying`, its proximal map gives exact zeros or an exact rank.
    `effort` and `tangent_effort` are what the two maps take beyond a few passes over the rows.
    """

    rows: Array
    priced: Array = NO_ROWS
    is_sparsifying = False
    effort = tangent_effort = 0.0

    @property
    def blocks(self) -> Array:
        """For each of its rows, a number that those share which must share a scale."""
        return np.arange(len(self.rows))

    def spread_scale(self, scale: Array) -> None:  # noqa: B027
        """Give the rows that are not in `rows` the scale that goes with theirs."""

    def allows(self, prices: Array) -> bool:
        """Tell whether the objective presses each epigraph variable against its cone."""
        return bool((prices[self.priced] >= 0).all())

    def load(self, prices: Array, h: Array) -> None:  # noqa: B027
        """Take the prices and the constants of all rows, for one time."""

    @abstractmethod
    def prox(self, v: Array) -> Array:
        """Return the proximal point of v."""

    @abstractmethod
    def tangent(self, dv: Array) -> Array:
        """Apply the derivative of the proximal map, at the last point that it was given."""

    def complete(self, s: Array, y: Array) -> None:  # noqa: B027
        """Fill in the values and multipliers of the cone's other rows, from those of `rows`."""


class Equations(Term):
    """The rows that are zero."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    def prox(self, v: Array) -> Array:
        return np.zeros(len(v))

    def tangent(self, dv: Array) -> Array:
        return np.zeros(len(dv))


class Bounds(Term):
    """The rows that are nonnegative."""

    def __init__(self, rows: Array) -> None:
        self.rows, self._caps = rows, np.full(len(rows), np.inf)

    def part(self, chosen: Array) -> "Bounds":
        return Bounds(self.rows[chosen])

    def prox(self, v: Array, step: Array | float = 1.0) -> Array:
        s = v - v.clip(-step * self._caps, 0.0)
        self._slopes = s != 0
        return s

    def tangent(self, dv: Array) -> Array:
        return dv * self._slopes

    def margin(self, v: Array, step: Array) -> float:
        """Return the distance of v from the nearest kink of the proximal map."""
        return float(np.minimum(np.abs(v), np.abs(v + step * self._caps)).min())


class Hinges(Bounds):
    """The function price·max(−w, 0) of each row w, which is the difference of two bounds.

    That is `abs`, `pos` or `maximum`, but for a linear term. The row of w holds the first bound.
    """

    is_sparsifying = True

    def __init__(self, rows: Array, priced: Array) -> None:
        self.rows, self.priced = rows, priced

    def part(self, chosen: Array) -> Bounds:
        return Hinges(self.rows[chosen], self.priced[chosen])

    def load(self, prices: Array, h: Array) -> None:
        self._caps = prices[self.priced]

    def complete(self, s: Array, y: Array) -> None:
        w = s[self.rows]
        s[self.rows], s[self.priced] = w.clip(0), (-w).clip(0)
        y[self.priced] -= y[self.rows]


class Groups:
    """Groups of consecutive entries of a vector, of the given sizes."""

    def __init__(self, sizes: Array) -> None:
        self.sizes, self.starts = sizes, sizes.cumsum() - sizes

    def dot(self, u: Array, v: Array) -> Array:
        return np.add.reduceat(u * v, self.starts)

    def spread(self, by_group: Array) -> Array:
        return by_group.repeat(self.sizes)

    def rows(self, firsts: Array) -> Array:
        """Return the numbers that count up from each group's first."""
        return self.spread(firsts - self.starts) + np.arange(self.sizes.sum())


class Squares:
    """The functions price·‖w‖² / (2·p) of rotated cones 2·p·q ≥ ‖w‖² whose p is constant.

    They need no proximal map, since they are part of the least-squares step.
    """

    def __init__(self, constant: Array, priced: Array, sizes: Array) -> None:
        self.constant, self.priced, self._groups = constant, priced, Groups(sizes - 2)
        self.rows = self._groups.rows(np.maximum(constant, priced) + 1)

    def weights(self, prices: Array, h: Array) -> Array:
        """Return the second derivative for each row."""
        return self._groups.spread(prices[self.priced] / h[self.constant])

    def complete(self, s: Array, y: Array) -> None:
        w, p = s[self.rows], s[self.constant]
        s[self.priced] = q = self._groups.dot(w, w) / (2 * p)
        y[self.constant] = y[self.priced] * q / p


class Norms(Term):
    """The functions price·‖w‖ of second-order cones whose first row is an epigraph variable."""

    is_sparsifying = True

    def __init__(self, heads: Array, sizes: Array) -> None:
        self.priced, self._groups = heads, Groups(sizes - 1)
        self.rows = self._groups.rows(heads + 1)

    @property
    def blocks(self) -> Array:
        return self._groups.spread(np.arange(len(self.priced)))

    def spread_scale(self, scale: Array) -> None:
        scale[self.priced] = scale[self.priced + 1]

    def load(self, prices: Array, h: Array) -> None:
        self._prices = prices[self.priced]

    def prox(self, v: Array) -> Array:
        groups = self._groups
        squares = groups.dot(v, v) + TINY
        kept = (1 - self._prices / np.sqrt(squares)).clip(0)
        self._v, self._kept, self._bend = v, groups.spread(kept), (kept > 0) * (1 - kept) / squares
        return self._kept * v

    def tangent(self, dv: Array) -> Array:
        groups = self._groups
        return self._kept * dv + groups.spread(self._bend * groups.dot(self._v, dv)) * self._v

    def complete(self, s: Array, y: Array) -> None:
        s[self.priced] = np.sqrt(self._groups.dot(s[self.rows], s[self.rows]))


class SecondOrderCones(Term):
    """Second-order cones that begin at the rows `heads`, some of them rotated."""

    def __init__(self, heads: Array, sizes: Array, is_rotated: Array) -> None:
        self.rows, self._cone = Groups(sizes).rows(heads), SecondOrder(sizes.tolist())
        self._rotated = self._cone.starts[is_rotated]

    @property
    def blocks(self) -> Array:
        return self._cone.owner

    def prox(self, v: Array) -> Array:
        cone, v = self._cone, rotated_pairs(v, self._rotated)
        head, radius = v[cone.starts], cone.radius(v) + TINY
        # The derivative is a multiple of the identity, except on the two eigenvectors.
        share = (0.5 + 0.5 * head / np.maximum(radius, np.abs(head))).clip(0, 1)
        direction = v * cone.tail / cone.spread(radius)
        self._share, self._eigenvectors = share, (cone.head + direction, cone.head - direction)
        self._slopes = head + radius > 0, head - radius > 0
        return rotated_pairs(cone.mapped(v, lambda values: values.clip(0)), self._rotated)

    def tangent(self, dv: Array) -> Array:
        cone, dv = self._cone, rotated_pairs(dv, self._rotated)
        ds = cone.spread(self._share) * dv
        for vector, slope in zip(self._eigenvectors, self._slopes, strict=True):
            ds += vector * cone.spread((slope - self._share) * cone.dot(vector, dv) / 2)
        return rotated_pairs(ds, self._rotated)


class CurvedCones(Term):
    """Exponential or power cones, from the row `first` on."""

    def __init__(self, cone: Triples, first: int) -> None:
        self.rows, self._cone = first + np.arange(cone.size), cone
        self.effort = cone.effort

    @property
    def blocks(self) -> Array:
        return np.arange(len(self.rows)) // 3

    def prox(self, v: Array) -> Array:
        X, self._derivative = self._cone.projection(self._cone.blocks(v))
        return self._cone.flat(X)

    def tangent(self, dv: Array) -> Array:
        return self._cone.flat(np.vecdot(self._derivative, self._cone.blocks(dv)[:, None]))
