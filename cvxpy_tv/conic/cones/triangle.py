"""Orthonormal real coordinates for symmetric and Hermitian matrices (svec)."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from cvxpy_tv.conic.arrays import Array

# Tables up to this order are cached; larger ones would hold on to megabytes each.
CACHED_ORDER = 128


@dataclass(frozen=True)
class Triangle:
    """The map from Hermitian matrices to their orthonormal coordinates (svec), and back.

    Coordinate p is the real or `imaginary` part of entry (i, j), i ≤ j, divided by `weight`.
    `upper` and `lower` locate that entry and its mirror image in the flat real view of the matrix;
    `sign` relates the two.
    """

    i: Array
    j: Array
    imaginary: Array
    upper: Array
    lower: Array
    sign: Array
    weight: Array

    def __len__(self) -> int:
        return len(self.i)

    def pack(self, flat: Array) -> Array:
        """The coordinates of the Hermitian part of matrices given in their flat real view."""
        return (flat[..., self.upper] + self.sign * flat[..., self.lower]) * (0.5 / self.weight)

    def unpack(self, coordinates: Array, size: int) -> Array:
        """Return the flat real views, of length `size`, of matrices with these coordinates."""
        flat = np.zeros((*coordinates.shape[:-1], size))
        entries = coordinates * self.weight
        flat[..., self.upper] = entries
        flat[..., self.lower] = self.sign * entries
        return flat

    def shifted(self, offset: int) -> "Triangle":
        """The same coordinates, for a matrix that starts at `offset` of a longer vector."""
        return replace(self, upper=self.upper + offset, lower=self.lower + offset)

    def placed(self, chosen: Array, offset: Array) -> "Triangle":
        """The `chosen` coordinates, in matrices that start at `offset` of a longer vector."""
        return Triangle(
            self.i[chosen],
            self.j[chosen],
            self.imaginary[chosen],
            self.upper[chosen] + offset,
            self.lower[chosen] + offset,
            self.sign[chosen],
            self.weight[chosen],
        )


def triangle(n: int, hermitian: bool, stride: int | None = None) -> Triangle:
    """Coordinates of an n × n matrix, stored in the corner of one with `stride` columns.

    Real parts come first, by rows, so a real matrix has the leading coordinates of a complex one.
    """
    build = _cached if n <= CACHED_ORDER else _build
    return build(n, hermitian, stride or n)


def _build(n: int, hermitian: bool, stride: int) -> Triangle:
    i, j = np.triu_indices(n)
    return triangle_of(i, j, hermitian, i * stride + j, j * stride + i)


def triangle_of(i: Array, j: Array, hermitian: bool, place: Array, mirror: Array) -> Triangle:
    """Return the coordinates of the entries (i, j), i ≤ j, given where they and (j, i) are kept."""
    entry = np.arange(len(i))
    if hermitian:
        entry = np.concatenate((entry, entry[i < j]))
    imaginary = np.arange(len(entry)) >= len(i)
    i, j = i[entry], j[entry]
    width = 2 if hermitian else 1
    upper = width * place[entry] + imaginary
    lower = width * mirror[entry] + imaginary
    sign = np.where(imaginary, -1.0, 1.0)
    weight = np.where(i == j, 1.0, np.sqrt(0.5))
    return Triangle(i, j, imaginary, upper, lower, sign, weight)


_cached = lru_cache(maxsize=128)(_build)
