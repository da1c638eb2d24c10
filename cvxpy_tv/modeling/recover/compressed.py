"""The values of one array at many times, in the layouts in which they are stored."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint

from .completion import Eigenpairs
from .factors import dense_eigenpairs


@dataclass(frozen=True)
class Compressed(ABC):
    """An array of one `shape` for each time. The other fields are the stored arrays."""

    layout: ClassVar[str]
    shape: tuple[int, ...]

    @abstractmethod
    def at(self, index: int) -> Array:
        """Return the dense value at the time of this index."""

    @abstractmethod
    def suits(self, count: int) -> bool:
        """Tell whether the arrays agree with each other, the shape and this number of times."""

    @abstractmethod
    def taken(self, indices: Array) -> Self:
        """Return the values at the times of these indices."""

    @property
    def arrays(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if name != "shape"}

    @property
    def dtype(self) -> type:
        return complex if any(map(np.iscomplexobj, self.arrays.values())) else float

    def eigenpairs(self, index: int) -> list[Eigenpairs]:
        return dense_eigenpairs(self.at(index))


@dataclass(frozen=True)
class Dense(Compressed):
    """Plain `values`, with time on their first axis."""

    layout = "dense"
    values: Array

    def at(self, index: int) -> Array:
        return self.values[index]

    def suits(self, count: int) -> bool:
        return self.values.shape == (count, *self.shape)

    def taken(self, indices: Array) -> Self:
        return replace(self, values=self.values[indices])


@dataclass(frozen=True)
class Entries(Compressed):
    """Sparse arrays: the `values` by time of the `entries`, which are numbered in C order."""

    layout = "entries"
    entries: Array
    values: Array

    def at(self, index: int) -> Array:
        flat: Array = np.zeros(math.prod(self.shape), self.dtype)
        flat[self.entries] = self.values[index]
        return flat.reshape(self.shape)

    def suits(self, count: int) -> bool:
        is_inside = (self.entries >= 0) & (self.entries < math.prod(self.shape))
        return self.values.shape == (count, len(self.entries)) and bool(is_inside.all())

    def taken(self, indices: Array) -> Self:
        return replace(self, values=self.values[indices])


@dataclass(frozen=True)
class LowRank(Compressed):
    """Factors of low rank: each time has as many columns of `left` as its entry of `ranks`."""

    ranks: Array
    left: Array

    def columns(self, index: int) -> slice:
        start = int(self.ranks[:index].sum())
        return slice(start, start + int(self.ranks[index]))

    def suits(self, count: int) -> bool:
        is_matrix = len(self.shape) == 2 and self.ranks.shape == (count,)
        return is_matrix and self.left.shape == (self.shape[0], self.ranks.sum())

    def taken(self, indices: Array) -> Self:
        every = np.arange(self.left.shape[1])
        columns = np.concatenate([every[:0], *(every[self.columns(index)] for index in indices)])
        own = {name: array[..., columns] for name, array in self.arrays.items() if name != "ranks"}
        return replace(self, ranks=self.ranks[indices], **own)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Hermitian(LowRank):
    """The matrices left·diag(signs)·leftᴴ, where the columns of one time are orthogonal."""

    layout = "hermitian"
    signs: Array

    def at(self, index: int) -> Array:
        own = self.columns(index)
        half = (self.left[:, own] * self.signs[own] / 2) @ adjoint(self.left[:, own])
        return half + adjoint(half)

    def suits(self, count: int) -> bool:
        return super().suits(count) and self.signs.shape == self.left.shape[1:]

    def eigenpairs(self, index: int) -> list[Eigenpairs]:
        own = self.columns(index)
        lengths = np.linalg.norm(self.left[:, own], axis=0)
        values, vectors = self.signs[own] * lengths**2, self.left[:, own] / lengths
        return [Eigenpairs(np.arange(len(vectors)), values, vectors)]


@dataclass(frozen=True)
class Product(LowRank):
    """The matrices left·rightᴴ."""

    layout = "product"
    right: Array

    def at(self, index: int) -> Array:
        own = self.columns(index)
        return self.left[:, own] @ adjoint(self.right[:, own])

    def suits(self, count: int) -> bool:
        return super().suits(count) and self.right.shape == (self.shape[1], self.left.shape[1])


LAYOUTS: dict[str, type] = {kind.layout: kind for kind in (Dense, Entries, Hermitian, Product)}
