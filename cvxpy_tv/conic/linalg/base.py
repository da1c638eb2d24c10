"""The one interface of the linear algebra, with a dense and a sparse system behind it.

Every Newton system here has the matrix [M N; Nᵀ 0] with M ⪰ 0. The cones add their shares of M to
an `Assembly`, which then factors the whole in the way that its user needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, Self

from cvxpy_tv.conic.arrays import Array, Matrix


class Factorization(Protocol):
    """A factored matrix."""

    def solve(self, rhs: Array) -> Array: ...


class SaddleSystem(ABC):
    """A factorization of [M N; Nᵀ 0] that also serves when that is singular.

    The null space splits in two. The *dual* one holds the multipliers that M and Nᵀ both
    annihilate: redundant rows, and dual optima that are not unique. The *primal* one is that of N:
    primal optima that are not unique.

    One whose fill cannot be foreseen states the `effort` that it has taken.
    """

    effort = 0.0

    @property
    @abstractmethod
    def nullity(self) -> int: ...

    @property
    def singular(self) -> bool:
        return self.nullity > 0

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """Return a solution of a consistent system."""

    @abstractmethod
    def rays(self, rhs: Array) -> tuple[Array, Array, float]:
        """Return the null directions along which the dual and the primal objective improve.

        The third result is the share of the scaled right-hand side that lies in the null space:
        zero for a consistent system, and at most one.
        """

    @abstractmethod
    def widened(self, threshold: float) -> Self | None:
        """Return a copy that takes pivots below `threshold` as null, or None if that adds none."""

    @abstractmethod
    def null_directions(
        self, dual: bool, gradient: Callable[[], Array], hessian: Callable[[Array], Array]
    ) -> Array:
        """Return null directions of one side as columns: all, or those that matter to a barrier.

        `gradient` computes the barrier's gradient, and `hessian` applies its Hessian to columns.
        """


class Assembly(ABC):
    """The Schur matrix M of order m as it is summed, to be factored together with columns N."""

    m: int

    @abstractmethod
    def add_block(self, rows: Array, cols: Array, values: Array) -> None:
        """Add a dense matrix at these sorted rows and columns."""

    @abstractmethod
    def add_blocks(self, index: Array, values: Array) -> None:
        """Add each square matrix `values[b]` at the rows and columns `index[b]`; m is padding."""

    @abstractmethod
    def add_entries(self, row: Array, col: Array, values: Array) -> None:
        """Add values at distinct places."""

    @abstractmethod
    def add_gram(self, A: Matrix, weights: Array) -> None:
        """Add A·diag(weights)·Aᵀ."""

    @abstractmethod
    def add_diagonal(self, value: float) -> None:
        """Add a multiple of the identity."""

    @abstractmethod
    def columns(self, index: Array, values: Array) -> Matrix:
        """Return the matrix whose column p has `values[p]` at the rows `index[p]`; m is padding."""

    @abstractmethod
    def saddle(self, columns: list[Matrix]) -> SaddleSystem:
        """Factor the system of a face, whose N is these columns side by side."""

    @abstractmethod
    def interior(self, *columns: Matrix) -> Factorization:
        """Factor a system of the interior-point method, which needs no null space."""

    @abstractmethod
    def with_corner(self, columns: list[Matrix], corner: Matrix) -> Factorization:
        """Factor [M N; Nᵀ corner], which may be singular; here M may be indefinite."""
