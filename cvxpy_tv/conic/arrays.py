"""Array types, and operations that treat dense and sparse matrices alike."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a dense array or a CSR array, whichever multiplies faster

# A sparse product has the fixed cost of about this many dense multiplications, and costs about
# six of them per entry.
SPARSE_OVERHEAD = 30_000
SPARSE_COST = 6


def matrix(row: Array, col: Array, value: Array, shape: tuple[int, int]) -> Matrix:
    """Build the matrix with these entries, summing repeats; dense if that multiplies faster."""
    size = shape[0] * shape[1]
    if size <= SPARSE_OVERHEAD + SPARSE_COST * len(value):
        return sums(row * shape[1] + col, value, size).reshape(shape)
    return sp.csr_array((value, (row, col)), shape=shape)


def sums(index: Array, value: Array, size: int) -> Array:
    """Sum the real values that share each index below `size`."""
    return np.bincount(index, value, size).astype(float, copy=False)


def maxima(index: Array, value: Array, size: int) -> Array:
    """Return the largest value at each index below `size`, and at least zero."""
    largest = np.zeros(size)
    np.maximum.at(largest, index, value)
    return largest


def positions(size: int, members: Array, start: int = 0) -> Array:
    """Return each number's position among the members, counted from `start`; −1 if absent."""
    position = np.full(size, -1)
    position[members] = np.arange(start, start + len(members))
    return position


def dense(A: Matrix) -> Array:
    return A if isinstance(A, np.ndarray) else A.toarray()


def times(rows: Array, A: Matrix) -> Array:
    """Return `rows @ A` in C order; SciPy is fastest with the sparse factor on the left."""
    if isinstance(A, np.ndarray):
        return rows @ A
    return np.ascontiguousarray((turned(A) @ rows.T).T)


def turned(A: Matrix) -> Matrix:
    """Return the transpose of a matrix that never changes; it is kept, as SciPy is slow at it."""
    if isinstance(A, np.ndarray):
        return A.T
    if "_turned" not in vars(A):
        A._turned = A.T
    return A._turned


def gram(A: Matrix, weights: Array) -> Array:
    """Return A·diag(weights)·Aᵀ as a dense matrix."""
    if isinstance(A, np.ndarray):
        return (A * weights) @ A.T
    return (A.multiply(weights).tocsr() @ A.T).toarray()


def largest(values: Array) -> float:
    """Return the maximum norm, which is zero for no entries."""
    return float(np.abs(values).max(initial=0.0))


def adjoint(A: Array) -> Array:
    """Return the conjugate transpose of each matrix in a stack."""
    return A.conj().swapaxes(-1, -2)


def reals(A: Array, trailing: int) -> Array:
    """Flatten the last `trailing` axes into one, with real and imaginary parts interleaved."""
    kept = A.shape[: A.ndim - trailing]
    size = 1
    for length in A.shape[A.ndim - trailing :]:
        size *= length
    return np.ascontiguousarray(A).reshape(*kept, size).view(float)


def consecutive(sizes: list[int], start: int = 0) -> list[slice]:
    """Return slices of the given sizes, laid end to end."""
    slices = []
    for size in sizes:
        slices.append(slice(start, start + size))
        start += size
    return slices


def bisected(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return for each entry the root of an increasing function, to the rounding of the bracket."""
    for _ in range(np.finfo(float).nmant + 8):
        middle = (low + high) / 2
        is_above = function(middle) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return (low + high) / 2
