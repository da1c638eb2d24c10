"""The values of large atoms whose arguments are sparse, computed without making them dense.

CVXPY's atoms make most arguments dense, and turn the scalar in `t * C` into a full matrix. Here
such a scalar stays *uniform*: a view in which all entries are one number.
"""

import math
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap

from cvxpy_tv.conic.arrays import Array, Matrix

from . import moves
from .indexing import located

# Up to this many entries, a dense array costs no more than the bookkeeping of a sparse one.
SMALL_ARRAY = 50_000
# These atoms act on each entry alone, and take zero to zero.
ENTRYWISE: dict[type, Callable[[Array], Array]] = {
    NegExpression: np.negative,
    cp.conj: np.conj,
    cp.real: np.real,
    cp.imag: np.imag,
}


def is_uniform(value: Matrix) -> bool:
    """Tell whether a value is a view that repeats one number."""
    return isinstance(value, np.ndarray) and value.size > 1 and not any(value.strides)


def is_sparse(value: Matrix) -> bool:
    """Tell whether a value is a sparse array, or a uniform zero."""
    return sp.issparse(value) or (is_uniform(value) and value.flat[0] == 0)


def nonzeros(value: Matrix) -> tuple[Array, Array]:
    """Return the entries of a value that may be nonzero, in C order, and the numbers in them."""
    if sp.issparse(value):
        listed = value.tocoo()
        return np.ravel_multi_index(listed.coords, value.shape), listed.data
    flat = np.zeros(0) if is_sparse(value) else value.ravel()
    entries = np.flatnonzero(flat)
    return entries, flat[entries]


def values_at(value: Matrix, entries: Array) -> Array:
    """Return the numbers in some entries of a dense or sparse value."""
    if not sp.issparse(value):
        return value.flat[entries]
    listed, numbers = nonzeros(value)
    table, which = np.unique(listed, return_inverse=True)
    totals = np.zeros(len(table) + 1, numbers.dtype)  # the last stands for those that are absent
    np.add.at(totals, which, numbers)
    return totals[located(entries, table)]


def assembled(pieces: list[tuple[Array, Array]], shape: tuple[int, ...]) -> Matrix:
    """Return the sum of pieces as `nonzeros` lists them. Entries numbered −1 are left out."""
    entries, numbers = map(np.concatenate, zip(*pieces, strict=True))
    entries, numbers = entries[entries >= 0], numbers[entries >= 0]
    if math.prod(shape) <= SMALL_ARRAY or len(shape) not in (1, 2):
        total = np.zeros(math.prod(shape), numbers.dtype)
        np.add.at(total, entries, numbers)
        return total.reshape(shape)
    value = sp.coo_array((numbers, np.unravel_index(entries, shape)), shape=shape)
    if len(shape) == 2 and shape[0] <= max(shape[1], len(entries)):
        return value.tocsr()
    value.sum_duplicates()  # a long vector or column has no room for the pointers of CSR
    return value


def entrywise(function: Callable[[Array], Array], value: Matrix) -> Matrix:
    """Apply a function that takes zero to zero, and keep the value sparse or uniform."""
    if is_uniform(value):
        return np.broadcast_to(function(value.flat[0]), value.shape)
    if not sp.issparse(value):
        return function(value)
    result = value.copy()
    result.data = np.ascontiguousarray(function(value.data))
    return result


def sparse_numeric(atom: cp.Expression, values: list[Matrix]) -> Matrix | None:
    """Return an atom's value if the structure of its arguments spares work, and else None."""
    first = values[0]
    has_sparse = any(map(is_sparse, values))
    if isinstance(atom, moves.diag_vec) or (has_sparse and isinstance(atom, moves.ONE_TO_ONE)):
        return moved(atom, values)
    if type(atom) in ENTRYWISE and (has_sparse or is_uniform(first)):
        return entrywise(ENTRYWISE[type(atom)], first)
    if not has_sparse:
        return None
    if isinstance(atom, Wrap):
        return first
    if isinstance(atom, Sum) and atom.axis is None:
        return nonzeros(first)[1].sum().reshape(atom.shape)
    if isinstance(atom, Trace) and first.ndim == 2:
        return np.asarray(first.diagonal().sum())
    if type(atom) is MulExpression and first.ndim == values[1].ndim == 1:
        return elementwise_product(*values)[1].sum().reshape(atom.shape)
    if any(value.shape != atom.shape for value in values):
        return None
    if isinstance(atom, AddExpression) and all(map(is_sparse, values)):
        return assembled([nonzeros(value) for value in values], atom.shape)
    if isinstance(atom, cp.multiply):
        return assembled([elementwise_product(*values)], atom.shape)
    if isinstance(atom, DivExpression) and is_uniform(values[1]) and not is_sparse(values[1]):
        return entrywise(lambda numbers: numbers / values[1].flat[0], first)
    return None


def moved(atom: cp.Expression, values: list[Matrix]) -> Matrix | None:
    """Return the value of an atom that moves entries, unless one is a large uniform array."""
    if any(is_uniform(v) and not is_sparse(v) and 2 * v.size > atom.size for v in values):
        return None
    listed = enumerate(map(nonzeros, values))
    pieces = [(moves.destinations(atom, k, entries), numbers) for k, (entries, numbers) in listed]
    return assembled(pieces, atom.shape)


def elementwise_product(left: Matrix, right: Matrix) -> tuple[Array, Array]:
    """Return the nonzeros of the product of two values, of which at least one is sparse."""
    sparse, other = (left, right) if is_sparse(left) else (right, left)
    entries, numbers = nonzeros(sparse)
    return entries, numbers * values_at(other, entries)
