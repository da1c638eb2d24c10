"""What the solver and the tracker ask of a cone.

A `Cone` is a group of blocks of one kind, on a flat real vector. A `Face` fixes the rank of x in
each block and describes x by a *part*: a short vector, such as the factors G and S of X = G·S·Gᴴ,
that stays analytic while an eigenvalue changes sign. A `Chart` linearises the complementarity of x
and the dual slack z at one point of a face. To every order k it reads

    xₖ = x̂ + D·w + E·s,     Eᵀ·w = g,     with w = A*(λₖ),

where x̂ and g come from lower orders, the columns of E span the face and D is its curvature. So
the cone adds A·D·A* to the Schur matrix M, and the columns A·E to N.

A only touches the `support` of a cone's entries. Vectors that meet A hold those entries alone.
"""

from abc import ABC, abstractmethod

import numpy as np

from cvxpy_tv.conic.arrays import Array

# Eigenvalues of the scaled problem within this of zero have no sign. It is ten times the error
# that a series step leaves, and a tenth of the default tolerance.
NOISE = 1e-9


class OffFace(Exception):
    """An eigenvalue of x or z has the wrong sign for the face."""


class ConeRows(ABC):
    """The columns of A that belong to one cone, arranged for assembling Schur matrices."""

    @abstractmethod
    def load(self, values: Array) -> "ConeRows":
        """A copy that holds these values for the entries of the pattern."""

    @abstractmethod
    def add_schur(self, M: Array, x: Array, w: Array) -> None:
        """Add the matrix of λ ↦ A(triple(x, A*(λ), w)) to M, for x and w in the cone."""

    @property
    def memory(self) -> float:
        """Bytes that assembly takes besides M."""
        return 0.0


class Cone(ABC):
    size: int  # entries of the flat vector
    degree: int  # ⟨x, z⟩ / μ on the central path
    starts: Array  # where each block begins
    support: Array | None = None  # the entries that A touches; None for all

    @property
    def count(self) -> int:
        return len(self.starts)

    def magnitudes(self, v: Array) -> Array:
        """The largest magnitude in each block."""
        if self.count == 1:  # several times faster
            return np.maximum(v.max(axis=-1, keepdims=True), -v.min(axis=-1, keepdims=True))
        if self.count == v.shape[-1]:
            return np.abs(v)
        starts = self.starts
        if self.support is not None and v.shape[-1] < self.size:
            starts = np.searchsorted(self.support, starts)
        return np.maximum.reduceat(np.abs(v), starts, axis=-1)

    @abstractmethod
    def identity(self) -> Array: ...

    @abstractmethod
    def inverse(self, z: Array) -> Array: ...

    @abstractmethod
    def triple(self, x: Array, v: Array, w: Array) -> Array:
        """The Jordan triple product; for matrices (X·V·W + W·V·X) / 2."""

    @abstractmethod
    def spectrum(self, x: Array, dx: Array) -> Array:
        """The eigenvalues of dx relative to an interior x: x + α·dx is singular at α = −1/each."""

    def reach(self, x: Array, dx: Array, limit: float, rough: bool) -> float:
        """Nearly the largest α ≤ limit with x + α·dx in the cone; if `rough`, an estimate."""
        return 1 / max(1 / limit, -self.spectrum(x, dx).min(initial=0.0))

    @abstractmethod
    def shortfall(self, z: Array, slack: Array) -> Array:
        """Per block, an upper bound on −λ_min(z) that is exact wherever it exceeds `slack`."""

    @abstractmethod
    def rows(self, row: Array, col: Array, m: int) -> ConeRows:
        """Plan the assembly for this pattern of distinct entries."""

    @abstractmethod
    def split(self, v: Array) -> tuple["Face", Array]:
        """The face and the part of the projection of v on the cone."""

    @abstractmethod
    def whole(self, x: Array) -> tuple["Face", Array]:
        """The face of full rank and the part that holds x unchanged."""


class Face(ABC):
    """Methods take parts and slacks in batches, along the first axis."""

    cone: Cone
    ranks: Array  # of x, per block
    size: int  # entries of a part
    dimension: int  # columns of E

    @abstractmethod
    def x(self, part: Array) -> Array: ...

    def supported(self, part: Array) -> Array:
        """x on the cone's support."""
        return self.x(part)

    @abstractmethod
    def unit(self, part: Array) -> Array:
        """The x of one part, with each of its eigenvalues on the face replaced by one."""

    @abstractmethod
    def defect(self, part: Array, z: Array) -> tuple[Array, Array]:
        """How far each block is from complementary, in the units of z; and ⟨x, z⟩."""

    @abstractmethod
    def shortfall(self, part: Array) -> Array:
        """Per block, an upper bound on −λ_min(x)."""

    @abstractmethod
    def margins(self, part: Array, z: Array, exact: Array | None) -> tuple[Array, Array]:
        """Per block, numbers with the sign of the lowest eigenvalue of x on the face, and of z
        off it. With `exact`, which has a row for each of the two, only those that it marks are
        wanted. Without, any positive number may stand for one above −NOISE."""

    @abstractmethod
    def chart(self, part: Array, z: Array, rows: ConeRows, M: Array) -> "Chart":
        """Linearise at one point and add the curvature to M; raise `OffFace` if z or x is off."""


class Chart(ABC):
    part: Array  # the base point, renormalised
    N: Array  # A·E
    owner: Array  # the block of each column of N
    pseudo_inverse: Array  # of z, off the face

    @abstractmethod
    def begin(self, order: int, c: Array) -> None:
        """Start an expansion in which C has the coefficients c[0], c[1], … from order 1 on."""

    @abstractmethod
    def predict(self, k: int, known: Array | None) -> tuple[Array, Array]:
        """x̂ and g at order k, given what a moving A adds to that order of A*(λ)."""

    @abstractmethod
    def complete(self, k: int, w: Array, s: Array) -> Array:
        """Take the solution of order k; return that order of the part."""

    @abstractmethod
    def supported(self, k: int) -> Array:
        """Order k of x on the support, once that order is complete."""

    @abstractmethod
    def lift(self, s: Array) -> Array:
        """E·s."""

    @abstractmethod
    def barrier(self, directions: Array) -> tuple[Array, Array, Array]:
        """In the coordinates s: the gradients of log det x and of tr x, and the Hessian of
        −log det x applied to the columns of `directions`."""


def require_on_face(*margins: Array) -> None:
    if any(np.min(margin, initial=0.0) < -NOISE / 2 for margin in margins):
        raise OffFace
