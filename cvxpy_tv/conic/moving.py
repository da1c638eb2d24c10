"""Products with an A that depends on θ, and with the magnitudes of its entries."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, Matrix, matrix, times, turned
from .coefficients import TERMS_CANCELLED
from .tensor import Tensor


class MovingRows:
    """A matrix that is linear in θ, applied at many times at once without being formed.

    It stores one constant row for each pair of a term and a row that occurs.
    """

    def __init__(self, A: Tensor, m: int, columns: int) -> None:
        pairs, local = np.unique(A.term * m + A.row, return_inverse=True)
        self.term, self.row = np.divmod(pairs, m)
        self.A = matrix(local, A.col, A.value, (len(pairs), columns))
        self.scatter = matrix(np.arange(len(pairs)), self.row, np.ones(len(pairs)), (len(pairs), m))

    def image(self, theta: Array, x: Array) -> Array:
        """Return A(θ)·x for a batch of θ and x."""
        return times(times(x, turned(self.A)) * theta[:, self.term], self.scatter)

    def adjoint(self, theta: Array, y: Array) -> Array:
        """Return A(θ)ᵀ·y for a batch of θ and y."""
        return times(y[:, self.row] * theta[:, self.term], self.A)


class Entries:
    """The distinct entries (`row`, `col`) of a merged tensor, and their values at any θ."""

    def __init__(self, A: Tensor, terms: int) -> None:
        is_first = np.ones(len(A), bool)
        is_first[1:] = (np.diff(A.row) != 0) | (np.diff(A.col) != 0)
        self.row, self.col = A.row[is_first], A.col[is_first]
        self._values = matrix(A.term, is_first.cumsum() - 1, A.value, (terms, len(self.row)))
        self._magnitudes = abs(self._values)

    def __len__(self) -> int:
        return len(self.row)

    def bounds(self, theta: Array) -> Array:
        """Return for each entry the sum of the magnitudes of its terms."""
        return times(np.abs(theta), self._magnitudes)

    def values(self, theta: Array) -> Array:
        """Return the entries, with exact zeros where their terms cancel but for rounding.

        A solver would scale a row of such noise up, and obey it like any other.
        """
        values = times(theta, self._values)
        values[np.abs(values) < TERMS_CANCELLED * self.bounds(theta)] = 0.0
        return values


@dataclass(frozen=True)
class Magnitudes:
    """The matrix |A| for a batch of θ, and the matrix of the reciprocals of its nonzero entries.

    A constant A is held once. Otherwise the matrices of the batch stand on a block diagonal.
    `counts` is the number of entries in each column.
    """

    entries: Matrix
    reciprocals: Matrix
    counts: Array

    @staticmethod
    def of(entries: Entries, values: Array, shape: tuple[int, int]) -> "Magnitudes":
        """Build them from one row of values for each θ."""
        (m, n), block = shape, np.arange(len(values))[:, None]
        row, col = (entries.row + m * block).ravel(), (entries.col + n * block).ravel()
        A = matrix(row, col, np.abs(values).ravel(), (m * len(values), n * len(values)))
        reciprocals = A.copy()
        data = reciprocals if isinstance(A, np.ndarray) else reciprocals.data
        np.divide(1.0, data, out=data, where=data > 0)
        return Magnitudes(A, reciprocals, np.bincount(entries.col, minlength=n))

    def image(self, x: Array) -> Array:
        """Return |A|·x for a batch."""
        return _batched(x, turned(self.entries))

    def adjoint(self, y: Array) -> Array:
        """Return |A|ᵀ·y for a batch."""
        return _batched(y, self.entries)

    def mean_ratios(self, y: Array) -> Array:
        """Return for each column j the mean of yᵢ / |Aᵢⱼ| over its entries, for a batch."""
        return _batched(y, self.reciprocals) / np.maximum(self.counts, 1)


def _batched(rows: Array, A: Matrix) -> Array:
    return times(rows.reshape(-1, A.shape[0]), A).reshape(len(rows), -1)
