"""What the solver and the tracker ask of a cone.

A `Cone` is a group of blocks of one kind, on a flat real vector. A `Face` fixes the rank of x in
each block and describes x by a *part*: a short vector, such as the factors G and S of X = G·S·Gᴴ,
that stays analytic while an eigenvalue changes sign. A `Chart` linearizes the complementarity of x
and the dual slack z at one point of a face. To every order k it reads

    xₖ = x̂ + D·w + E·s,     Eᵀ·w = g,     with w = A*(λₖ),

where x̂ and g come from lower orders, the columns of E span the face and D is its curvature. So
the cone adds A·D·A* to the Schur matrix M, and the columns A·E to N.

A only touches the `support` of a cone's entries. Vectors that meet A hold those entries alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cvxpy_tv.conic.arrays import Array, Matrix
from cvxpy_tv.conic.effort import PASS
from cvxpy_tv.conic.linalg.base import Assembly

# Eigenvalues of the scaled problem within this of zero have no sign. It is ten times the error
# that a series step leaves, and a tenth of the default tolerance.
NOISE = 1e-9
# A pivot passes the boundary by this much, so that the blocking eigenvalue has a clear sign.
OVERSHOOT = 100 * NOISE
# An iteration passes over a flat vector about this often.
VECTOR_PASSES = 100


# A ruler takes dx, a limit and `rough`. It returns nearly the largest step α ≤ limit that keeps
# x + α·dx in the cone. If `rough`, a cheaper estimate will do, which may lie outside.
Ruler: TypeAlias = Callable[[Array, float, bool], float]


def longest_step(spectrum: Array, limit: float) -> float:
    """Return the longest step up to the limit, for a move with these relative eigenvalues."""
    return 1 / max(1 / limit, -float(np.minimum.reduce(spectrum, initial=0.0)))


class ConeRows(ABC):
    """The columns of A that belong to one cone, arranged for assembling the Schur matrix.

    `Cone.rows` makes it from the sparsity pattern alone, and `load` supplies the values.
    """

    @abstractmethod
    def load(self, values: Array) -> "ConeRows":
        """Return a copy that holds these values for the entries of the pattern."""

    @abstractmethod
    def add_schur(self, M: Assembly, x: Array, w: Array) -> None:
        """Add the matrix of λ ↦ A(triple(x, A*(λ), w)) to M, for x and w in the cone."""

    @property
    def memory(self) -> float:
        """Bytes that assembly takes besides M."""
        return 0.0

    def effort(self, rank: int | None = None) -> float:
        """Estimate the effort of one assembly, unless it is small, for this rank or a full one."""
        return 0.0


class Metric(ABC):
    """A definite map H with H·z = x, at one pair of interior points of a cone.

    A step towards the gap μ solves dx + H·dz = μ·w − x, where −w is the barrier's gradient at z.
    """

    w: Array

    @abstractmethod
    def apply(self, v: Array) -> Array:
        """Return H·v."""

    @abstractmethod
    def second_order(self, dx: Array, dz: Array) -> Array:
        """Return the term that the equation of a step leaves out."""

    @abstractmethod
    def add_schur(self, M: Assembly, rows: ConeRows) -> None:
        """Add A·H·A* to M."""


class Cone(ABC):
    """A group of blocks of one kind, stored end to end in a flat real vector.

    It supplies the faces for the tracker. A cone that `is_symmetric` also has a Jordan algebra. Any
    other overrides the methods here and in `Face` and `Chart` that are written in terms of that.
    """

    is_symmetric = True
    size: int  # entries of the flat vector
    degree: int  # ⟨x, z⟩ / μ on the central path
    starts: Array  # where each block begins
    support: Array | None = None  # the entries that A touches; None for all

    @property
    def count(self) -> int:
        return len(self.starts)

    @property
    def effort(self) -> float:
        """The effort of the cone's algebra in one iteration of the interior-point method."""
        return VECTOR_PASSES * PASS * self.size

    def magnitudes(self, v: Array) -> Array:
        """Return the largest magnitude in each block of v, given in full or on the support."""
        if self.count == 1:  # several times faster
            return np.maximum(v.max(axis=-1, keepdims=True), -v.min(axis=-1, keepdims=True))
        if self.count == v.shape[-1]:
            return np.abs(v)
        starts = self.starts
        if self.support is not None and v.shape[-1] < self.size:
            starts = np.searchsorted(self.support, starts)
        return np.maximum.reduceat(np.abs(v), starts, axis=-1)

    def entry_sizes(self, magnitudes: Array) -> Array:
        """Return how large each entry can be in the cone, given the magnitudes of the diagonal.

        Both are batches on the support. For a matrix the result is √(Xᵢᵢ·Xⱼⱼ).
        """
        return magnitudes

    def gauge(self, sizes: Array, dual: bool = False, strict: bool = False) -> Array:
        """Return divisors near these sizes that map the cone, or the `dual` cone, onto itself.

        If `strict`, no entry that keeps a point in the cone is divided by more than its size.
        """
        return self.entry_sizes(sizes)

    def divided(self, v: Array, gauge: Array) -> Array:
        """Divide a batch of full vectors by a gauge, which is given on the support."""
        return v / gauge

    @property
    def diagonal(self) -> Array:
        """The weight of each entry of the support in a block's trace."""
        identity = self.identity()
        return identity if self.support is None else identity[self.support]

    @abstractmethod
    def identity(self) -> Array:
        """Return the point whose eigenvalues are all one; free entries are zero."""

    def inverse(self, z: Array) -> Array:
        """Return the Jordan inverse of an interior point z."""
        raise self._no_algebra()

    def mapped(self, v: Array, function: Callable[[Array], Array]) -> Array:
        """Apply a function to the eigenvalues of v. Free entries stay as they are."""
        raise self._no_algebra()

    def triple(self, x: Array, v: Array, w: Array) -> Array:
        """Return the Jordan triple product, which for matrices is (X·V·W + W·V·X) / 2."""
        raise self._no_algebra()

    def spectrum(self, x: Array, dx: Array) -> Array:
        """Return the eigenvalues of dx relative to an interior point x.

        For each such eigenvalue e, x + α·dx is singular at α = −1/e.
        """
        raise self._no_algebra()

    def ruler(self, x: Array, dual: bool = False) -> Ruler:
        """Return the ruler of a point x in the interior of the cone, or of the `dual` cone."""
        return lambda dx, limit, rough: longest_step(self.spectrum(x, dx), limit)

    def metric(self, x: Array, z: Array) -> Metric:
        """Return the metric of the interior-point method at this pair."""
        raise self._no_algebra()

    def complementary(self, x: Array, z: Array) -> tuple[Array, Array]:
        """Return a complementary pair in the cones that is near x and z."""
        v = x - z
        x = self.mapped(v, lambda values: values.clip(0))
        return x, x - v

    def centred(self, x: Array, z: Array, mu: float) -> tuple[Array, Array]:
        """Move a complementary pair to the central path at the gap μ, or near it.

        With v = x − z, the pair x = (v + √(v² + 4μ)) / 2 and z = x − v is on that path.
        """

        def larger_root(v: Array) -> Array:
            larger = (np.abs(v) + np.sqrt(v**2 + 4 * mu)) / 2
            return np.where(v > 0, larger, mu / larger)

        v = x - z
        x = self.mapped(v, larger_root)
        return x, x - v

    def nearest_ranks(self, x: Array, z: Array) -> Array:
        """Return the ranks of x in a complementary pair that is near x and z."""
        return self.split(x - z)[0].ranks

    @abstractmethod
    def shortfall(self, z: Array, slack: Array) -> Array:
        """Bound −λ_min(z) from above in each block, exactly wherever it exceeds `slack`."""

    @abstractmethod
    def rows(self, row: Array, col: Array, m: int) -> ConeRows:
        """Arrange the Schur assembly for an A of m rows with these distinct entries."""

    def split(self, v: Array) -> tuple["Face", Array]:
        """Project v on the cone, and return the face and the part of the projection."""
        raise self._no_algebra()

    def whole(self, x: Array) -> tuple["Face", Array]:
        """Return the face of full rank, and the part that holds x unchanged."""
        return self._full_face, x

    @cached_property
    def _full_face(self) -> "Face":
        """One for all points, since a face may take several times the memory of a point."""
        return self._face_of_full_rank()

    def _face_of_full_rank(self) -> "Face":
        raise self._no_algebra()

    def _no_algebra(self) -> TypeError:
        return TypeError(f"{type(self).__name__} has no Jordan algebra.")


@dataclass(frozen=True)
class Split:
    """A new face for a point that had left its old one, with the point's part on it.

    `guide` stands for z in the first chart: it is definite off the face even if z is not.
    """

    face: "Face"
    part: Array
    guide: Array


class Face(ABC):
    """The set of points of a cone that have a given rank in each block.

    Methods take parts and slacks in batches, along the first axis.
    """

    cone: Cone
    ranks: Array  # of x, per block
    size: int  # entries of a part
    dimension: int  # columns of E

    @property
    def freedom(self) -> int:
        """The dimension of the set of points with these ranks, in which the face can also turn."""
        return self.dimension

    @abstractmethod
    def x(self, part: Array) -> Array:
        """Return the flat vector x that a part describes."""

    def supported(self, part: Array) -> Array:
        """Return the entries of x on the cone's support."""
        return self.x(part)

    @abstractmethod
    def unit(self, part: Array) -> Array:
        """Return the x of one part, with each of its eigenvalues on the face replaced by one."""

    @abstractmethod
    def defect(self, part: Array, z: Array) -> tuple[Array, Array]:
        """Return how far each block is from complementary, in the units of z, and ⟨x, z⟩."""

    @abstractmethod
    def shortfall(self, part: Array, gauge: Array) -> Array:
        """Bound −λ_min(x) from above in each block, for x divided by the gauge."""

    @abstractmethod
    def vanishing(self, part: Array, z: Array | None, threshold: float) -> Array:
        """Count in each block the eigenvalues up to `threshold` that the face takes as positive.

        They are those of x on the face or, if z is given, those of z off it.
        """

    @abstractmethod
    def margins(self, part: Array, z: Array, exact: Array | None) -> tuple[Array, Array]:
        """Return the margins of x and of z in each block.

        They have the sign of the lowest eigenvalue of x on the face, and of z off it. `exact` has a
        row for x and one for z, and marks the margins that are wanted; the others are arbitrary.
        Without it all are wanted, but any positive number may stand for one above −NOISE.
        """

    def weights(self, part: Array) -> Array:
        """Return what an error in each entry of one part counts for, relative to the size of x."""
        return 1 / (1 + np.abs(part))

    def flipped(self, part: Array, blocks: Array) -> tuple["Face", Array] | None:
        """Move the zero eigenvalue of the marked blocks to the other side, x or z.

        Return None if a chart could not be made right there, as it would invert that zero.
        """
        return None

    def resplit(self, part: Array, z: Array, sticky: bool) -> Split:
        """Give the positive eigenvalues of x − z to x, and the negative ones to z.

        Those that are zero go to x, where zero needs no inverse; if `sticky`, they stay on the side
        that they have on this face.
        """
        cone, difference = self.cone, self.x(part) - z
        if not sticky:
            face, new = cone.split(difference)
            return Split(face, new, face.x(new) - difference)
        face, new = cone.split(difference - NOISE * (cone.identity() - self.unit(part)))
        room = OVERSHOOT * (cone.identity() - face.unit(new))
        return Split(face, new, face.x(new) - difference + room)

    @abstractmethod
    def chart(self, part: Array, z: Array, rows: ConeRows, M: Assembly) -> "Chart | None":
        """Linearize at one point and add the curvature to M.

        Return None, with M as it was, if an eigenvalue of x or z has the wrong sign.
        """


class Chart(ABC):
    """The linearization of complementarity at one point of a face, and its power series.

    Call `begin` once. Then, for k = 1, 2, …, call `predict`, solve the saddle system, and pass its
    solution to `complete`. The module's docstring explains the symbols.
    """

    face: Face
    part: Array  # the base point, renormalized
    z: Array  # the slack there, or its guide
    N: Matrix  # A·E; its columns are the coordinates s
    owner: Array  # the block of each column of N

    @abstractmethod
    def begin(self, order: int, c: Array) -> None:
        """Start an expansion in which C has the coefficients c[0], c[1], … from order 1 on."""

    @abstractmethod
    def predict(self, k: int, known: Array | None) -> tuple[Array, Array]:
        """Return x̂ and g at order k; `known` is what a moving A adds to that order of A*(λ)."""

    @abstractmethod
    def complete(self, k: int, w: Array, s: Array) -> Array:
        """Record the solution (w, s) of order k, and return that order of the part."""

    @abstractmethod
    def supported(self, k: int) -> Array:
        """Return order k of x on the support, just after that order is completed."""

    @abstractmethod
    def within(self, s: Array) -> Array:
        """Return the change of the part for a step s within the face."""

    def primal_spectrum(self, s: Array) -> Array:
        """Return the eigenvalues of a step within the face, relative to x on it."""
        return self.face.cone.spectrum(self._interior(), self.lift(s))

    def dual_spectrum(self, dz: Array) -> Array:
        """Return the eigenvalues of a change of z, relative to z off the face."""
        return self.face.cone.spectrum(self._interior(), dz)

    def _interior(self) -> Array:
        """Return x + z, pushed into the cone; a move of either in its own face moves that sum."""
        return self.face.x(self.part) + self.z + OVERSHOOT * self.face.cone.identity()

    @abstractmethod
    def pseudo_inverse(self) -> Array:
        """Return the inverse of z off the face, which is the gradient of log det z there."""

    def dual_hessian(self, dz: Array) -> Array:
        """Apply the Hessian of −log det z, off the face, to a batch of changes of z."""
        inverse = self.pseudo_inverse()
        return self.face.cone.triple(inverse, dz, inverse)

    @abstractmethod
    def lift(self, s: Array) -> Array:
        """Return E·s, the change of x for a step s within the face."""

    @abstractmethod
    def barrier(self, directions: Array) -> tuple[Array, Array, Array]:
        """Return the derivatives that centring needs, in the coordinates s.

        They are the gradient of log det x, the gradient of tr x, and the Hessian of −log det x
        applied to the columns of `directions`.
        """


def is_off_face(*margins: Array) -> bool:
    """Tell whether any margin is negative by more than half the noise."""
    return any(np.min(margin, initial=0.0) < -NOISE / 2 for margin in margins)
