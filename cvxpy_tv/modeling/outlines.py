"""The outline of an affine expression: all that there is to it but the identity of its variables.

The stages of a chain mostly share one outline, so that the work on one serves for all.
"""

from dataclasses import dataclass
from enum import IntEnum

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack

# A constant with more entries than this is known by its identity, and not by its value.
COMPARED_ENTRIES = 1000
PRODUCT_ATOMS = {MulExpression, cp.multiply, DivExpression}
# The atoms that an outline may hold, each with all the attributes that affect its value.
SETTINGS: dict[type, tuple[str, ...]] = {
    **dict.fromkeys((*PRODUCT_ATOMS, AddExpression, NegExpression, Promote, Hstack, Vstack), ()),
    **dict.fromkeys((Trace, cp.conj, cp.real, cp.imag), ()),
    **dict.fromkeys((diag_mat, diag_vec), ("k",)),
    index: ("_orig_key",),
    transpose: ("axes",),
    cp.reshape: ("order",),
    Sum: ("axis", "keepdims"),
}
# These attributes of a variable decide which columns it has.
STRUCTURES = ("complex", "imag", "symmetric", "hermitian", "PSD", "NSD", "diag")


class Dependence(IntEnum):
    """What an expression depends on: nothing, the terms θ, or variables."""

    FIXED = 0
    MOVING = 1
    VARIABLE = 2


@dataclass(frozen=True)
class Outline:
    """The shape of an expression: two with one `number` differ only in their `variables`."""

    number: int
    variables: list[cp.Variable]


class NoOutline(Exception):
    """The signal that an expression holds something that outlines do not describe."""


class Outlines:
    """A numbering of the outlines of expressions, which the caller keeps alive."""

    def __init__(self) -> None:
        self._numbers: dict[tuple, int] = {}
        self._variables: list[cp.Variable] = []
        self._seen: dict[int, tuple[int, Dependence]] = {}

    def of(self, expr: cp.Expression) -> Outline | None:
        """Return the outline of an expression, or None unless it is plainly affine."""
        self._variables, self._seen = [], {}
        try:
            return Outline(self._visit(expr)[0], self._variables)
        except NoOutline:
            return None

    def _visit(self, node: cp.Expression) -> tuple[int, Dependence]:
        if id(node) not in self._seen:
            description, dependence = self._described(node)
            self._seen[id(node)] = (
                self._numbers.setdefault(description, len(self._numbers)),
                dependence,
            )
        return self._seen[id(node)]

    def _described(self, node: cp.Expression) -> tuple[tuple, Dependence]:
        kind = type(node)
        if kind is cp.Variable and node.sparse_idx is None:
            self._variables.append(node)
            structure = [bool(node.attributes[name]) for name in STRUCTURES]
            return (kind, len(self._variables), node.shape, *structure), Dependence.VARIABLE
        if kind is cp.Constant:
            value = node.value
            if type(value) is np.ndarray and value.size <= COMPARED_ENTRIES:
                return (kind, value.shape, value.dtype.char, value.tobytes()), Dependence.FIXED
            return (id(node),), Dependence.FIXED
        if kind in SETTINGS:
            numbers, dependences = zip(*map(self._visit, node.args), strict=True)
            if kind not in PRODUCT_ATOMS or is_expanded(kind, *dependences):
                settings = [repr(getattr(node, name)) for name in SETTINGS[kind]]
                return (kind, node.shape, numbers, *settings), max(dependences)
        if node.variables():
            raise NoOutline
        return (id(node),), Dependence.MOVING  # it may be a source, which has terms of its own


def is_expanded(kind: type, left: Dependence, right: Dependence) -> bool:
    """Tell whether a product or quotient is surely affine, and multiplied out term by term."""
    if kind is DivExpression:
        return right == Dependence.FIXED
    if left == right == Dependence.MOVING:
        return kind is cp.multiply
    return min(left, right) != Dependence.VARIABLE
