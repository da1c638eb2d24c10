"""The values of CVXPY's expressions for given values of their leaves, which are left untouched.

Each atom computes its own value, as in `expr.value`. Unlike there, every value is given the shape
of its node before it is used: `upper_tri` alone returns a vector for a column.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.interface import convert

from cvxpy_tv.conic.arrays import Array, Matrix

from .expressions import (
    brief,
    dense_value,
    hidden_parts,
    is_all_ones,
    is_plain_affine,
    nodes,
    rebuilt,
)
from .leaves import assigned
from .sparse_values import SMALL_ARRAY, sparse_numeric
from .validation import require_entries

# These atoms compute correctly with sparse matrices. All others are given dense ones.
SPARSE_ATOMS = (MulExpression, NegExpression, Wrap, Sum, index, special_index, cp.real, cp.imag)
# An entry of a dense value may be complex, and its argument takes as much again.
BYTES_PER_VALUE = 32


class Evaluator:
    """The values of expressions at one point, with each node evaluated only once.

    `known` gives the values of some nodes by their `id`, and other leaves are read as they stand.
    The caller keeps the nodes alive.
    """

    def __init__(self, known: dict[int, Matrix] | None = None) -> None:
        self.known = {} if known is None else known

    def __call__(self, node: cp.Expression) -> Matrix:
        """Return the node's value, dense or sparse, in the node's shape."""
        if id(node) not in self.known:
            self.known[id(node)] = self.compute(node)
        return self.known[id(node)]

    def compute(self, node: cp.Expression) -> Matrix:
        """Compute a value that is not yet known, from those of the node's arguments."""
        if is_plain_affine(node) and node.size:
            return numeric(node, [self(arg) for arg in node.args])
        if isinstance(node, Leaf):
            if isinstance(node, cp.CallbackParam):
                return callback_value(node)
            return leaf_value(node, node._value)
        if is_all_ones(node):
            return np.ones(node.shape)
        if isinstance(node, cp.perspective):
            return self._perspective(node)
        if isinstance(node, SuppFuncAtom):
            twin = rebuilt(node, [cp.Constant(dense_value(self(node.args[0])))])
            return self._by_cvxpy(twin, node._parent.x, *node._parent.constraints)
        if not isinstance(node, Atom):
            return self._by_cvxpy(node)
        values = [self(arg) for arg in node.args]
        if hidden := hidden_parts(node):
            parts = {name: self._as_constant(part) for name, part in hidden.items()}
            node = rebuilt(node, node.args, **parts)
        return numeric(node, values)

    def checked(self, expr: cp.Expression) -> Array:
        """Return a dense value, with the checks that some atoms make in `value` at the root.

        For one, `lambda_max` refuses a matrix that is not Hermitian.
        """
        if isinstance(expr, Atom) and type(expr).value is not Atom.value:
            twin = rebuilt(expr, [cp.Constant(dense_value(self(arg))) for arg in expr.args])
            return shaped(twin.value, expr)
        return dense_value(self(expr))

    def _as_constant(self, part: cp.Expression) -> cp.Constant:
        return part if isinstance(part, cp.Constant) else cp.Constant(self(part))

    def _perspective(self, atom: cp.perspective) -> Array:
        """Return s·f(x / s). CVXPY would write x / s into the variables to find it."""
        scale, f = self(atom.args[0]).item(), atom.f
        if atom.f_recession is not None and np.isclose(scale, 0.0):
            scale, f = 1.0, atom.f_recession
        inner = {id(node): self(node) for node in nodes(f) if isinstance(node, cp.Parameter)}
        inner |= {id(variable): self(variable) / scale for variable in f.variables()}
        return shaped(scale * dense_value(Evaluator(inner)(f)), atom)

    def _by_cvxpy(self, node: cp.Expression, *touched: object) -> Array:
        """Ask CVXPY for a value that it finds by checking constraints or by solving a problem."""
        bindings = []
        for leaf in nodes(node, *touched):
            if isinstance(leaf, cp.Variable | cp.Parameter):
                is_given = id(leaf) in self.known
                bindings.append((leaf, stored_value(leaf, self(leaf)) if is_given else leaf._value))
        with assigned(bindings):
            return shaped(node.value, node)


def numeric(atom: Atom, values: list[Matrix]) -> Matrix:
    """Return an atom's value, in the atom's shape, from the values of its arguments."""
    if type(atom) is Promote:
        return np.broadcast_to(dense_value(values[0]).reshape(()), atom.shape)
    is_dense = all(type(value) is np.ndarray for value in values)
    size = math.prod(atom.shape)
    if not is_dense:
        size = max(size, *(math.prod(value.shape) for value in values))
    if size > SMALL_ARRAY and (value := sparse_numeric(atom, values)) is not None:
        return value
    if is_dense or not takes_sparse(atom, values):
        require_entries(size, "entries of one array", BYTES_PER_VALUE)
        values = values if is_dense else [dense_value(value) for value in values]
    if type(atom) is special_index and atom.args[0].ndim:
        # The atom's `key` is the user's own array, which may have been reused since.
        key = np.unravel_index(atom._select_mat.ravel(), atom.args[0].shape, order="F")
        return shaped(values[0][key], atom)
    return shaped(atom.numeric(values), atom)


def takes_sparse(atom: Atom, values: list[Matrix]) -> bool:
    """Tell whether an atom can be given these values, of which some may be sparse, as they are."""
    if isinstance(atom, AddExpression):
        return all(sp.issparse(value) and value.shape == atom.shape for value in values)
    return isinstance(atom, SPARSE_ATOMS) and all(1 <= value.ndim <= 2 for value in values)


def shaped(value: Any, node: cp.Expression) -> Matrix:
    """Return a value in the node's shape. Only a matrix stays sparse, and in a common format."""
    if type(value) is np.ndarray and value.shape == node.shape:
        return value
    if sp.issparse(value) and value.shape == node.shape and value.ndim == 2:
        return value if isinstance(value, sp.csr_array | sp.csc_array) else sp.csr_array(value)
    value = dense_value(value)
    if value.shape == node.shape:
        return value
    if value.size == node.size:
        return value.reshape(node.shape)
    return np.broadcast_to(value, node.shape)  # outside its domain, an atom may return one inf


def leaf_value(leaf: Leaf, stored: Any) -> Matrix:
    """Return the value of a leaf in which CVXPY has stored this."""
    if stored is None:
        raise cp.error.ParameterError(f"The Parameter {brief(leaf)} has no value. Set it.")
    if leaf.sparse_idx is not None:
        stored = sp.coo_array((stored, leaf.sparse_idx), shape=leaf.shape)
    value = shaped(stored, leaf)
    return value.astype(complex if value.dtype.kind == "c" else float, copy=False)


def stored_value(leaf: Leaf, value: Matrix) -> Array:
    """Return what CVXPY would store in a leaf with this value."""
    value = dense_value(value)
    return value if leaf.sparse_idx is None else value[leaf.sparse_idx]


def callback_value(leaf: cp.CallbackParam) -> Array:
    """Call a callback. Its `value` would validate by projecting, at many times the cost."""
    returned = leaf._callback()
    if isinstance(returned, list):
        returned = convert(returned)  # CVXPY reads a nested list by columns
    value = dense_value(returned)
    is_complex = np.iscomplexobj(value) and value.imag.any()
    if value.shape != leaf.shape or (is_complex and not leaf.is_complex()):
        raise ValueError(
            f"The callback of {leaf.name()} returned a {value.dtype} value of shape {value.shape}; "
            f"it must return a {'complex' if leaf.is_complex() else 'real'} one of shape "
            f"{leaf.shape}."
        )
    # A copy, since callbacks may share a buffer.
    return value.astype(complex) if leaf.is_complex() else value.real.astype(float)
