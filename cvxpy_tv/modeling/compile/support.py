"""The entries of an expression that can be nonzero, found from the leaves up.

A *support* lists such entries in C order, sorted. It may list too many, but never too few. None
stands for all of them, and is given where a list would spare little.
"""

from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.kron import kron
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.wraps import Wrap

from cvxpy_tv.conic.arrays import Array, Matrix
from cvxpy_tv.modeling import moves
from cvxpy_tv.modeling.indexing import located, sorted_set
from cvxpy_tv.modeling.sparse_values import ENTRYWISE, is_sparse, is_uniform, nonzeros
from cvxpy_tv.modeling.validation import require_entries

from .patterns import PATTERN_SHARE

Support: TypeAlias = Array | None


def of_value(value: Matrix) -> Support:
    """Return the support of a constant."""
    if is_uniform(value) and not is_sparse(value):
        return None
    if not is_sparse(value) and np.count_nonzero(value) > PATTERN_SHARE * value.size:
        return None
    return sorted_set(nonzeros(value)[0])


def of_atom(atom: cp.Expression, of_argument: Callable[[cp.Expression], Support]) -> Support:
    """Return the support of an affine atom, given a function for those of its arguments."""
    if atom.size == 1:
        return None
    if type(atom) in ENTRYWISE or isinstance(atom, Wrap):
        return of_argument(atom.args[0])
    if isinstance(atom, moves.ONE_TO_ONE):
        return of_moved(atom, list(map(of_argument, atom.args)))
    if isinstance(atom, AddExpression | Promote):
        supports = []
        for arg in atom.args:
            if (own := broadcast(of_argument(arg), arg, atom)) is None:
                return None
            supports.append(own)
        return sorted_set(np.concatenate(supports))
    if isinstance(atom, cp.multiply):
        sides = [broadcast(of_argument(arg), arg, atom) for arg in atom.args]
        listed = [own for own in sides if own is not None]
        return reduce(lambda a, b: a[located(a, b) >= 0], listed) if listed else None
    if all(1 <= arg.ndim <= 2 for arg in atom.args):
        if type(atom) is MulExpression:
            return of_matmul(atom, *map(of_argument, atom.args))
        if isinstance(atom, kron) and atom.args[0].ndim == atom.args[1].ndim == 2:
            return of_kronecker(atom, *map(of_argument, atom.args))
    return None


def count(support: Support, expr: cp.Expression) -> int:
    return expr.size if support is None else len(support)


def spelt_out(support: Support, expr: cp.Expression) -> Array:
    """Return a support as a list of entries, even if it is all of them."""
    if support is not None:
        return support
    require_entries(expr.size, "entries of one array")
    return np.arange(expr.size)


def broadcast(support: Support, arg: cp.Expression, atom: cp.Expression) -> Support:
    """Return the support of an argument in the shape of its atom."""
    return support if arg.size == atom.size or count(support, arg) == 0 else None


def of_moved(atom: cp.Expression, supports: list[Support]) -> Support:
    pairs = list(zip(supports, atom.args, strict=True))
    if 2 * sum(arg.size for own, arg in pairs if own is None) > atom.size:
        return None
    moved = [moves.destinations(atom, k, spelt_out(*pair)) for k, pair in enumerate(pairs)]
    entries = np.concatenate(moved)
    return np.sort(entries[entries >= 0])


def of_matmul(atom: cp.Expression, left: Support, right: Support) -> Support:
    a, b = atom.args
    inner = a.shape[-1]
    rows, cols = a.size // inner, b.size // inner
    if left is None:
        if right is None or 2 * len(used := sorted_set(right % cols)) > cols:
            return None
        require_entries(rows * len(used), "entries of one array")
        return (np.arange(rows)[:, None] * cols + used).ravel()
    if right is None:
        if 2 * len(used := sorted_set(left // inner)) > rows:
            return None
        require_entries(len(used) * cols, "entries of one array")
        return (used[:, None] * cols + np.arange(cols)).ravel()
    if max(rows, inner, cols) ** 2 > a.size * b.size / 4:  # a long vector has no room in CSR
        return None
    A = sp.csr_array((np.ones(len(left)), np.divmod(left, inner)), shape=(rows, inner))
    B = sp.csr_array((np.ones(len(right)), np.divmod(right, cols)), shape=(inner, cols))
    products = int(np.diff(B.indptr)[A.indices].sum())
    require_entries(min(products, atom.size), "entries of one array")
    return of_value(A @ B)


def of_kronecker(atom: cp.Expression, left: Support, right: Support) -> Support:
    a, b = atom.args
    if 2 * (total := count(left, a) * count(right, b)) > atom.size:
        return None
    require_entries(total, "entries of one array")
    block_row, block_col = np.divmod(spelt_out(left, a)[:, None], a.shape[1])
    i, j = np.divmod(spelt_out(right, b), b.shape[1])
    rows, cols = block_row * b.shape[0] + i, block_col * b.shape[1] + j
    return np.sort(rows * atom.shape[1] + cols, axis=None)
