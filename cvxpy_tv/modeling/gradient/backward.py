"""Reverse-mode differentiation of CVXPY's expressions, down to their variables and Parameters.

The adjoint of a node is a selector of one row, so the compiler's rules pass it through affine
atoms. A nonlinear atom is differentiated by CVXPY's own rule for it, or else by differences.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.expressions.leaf import Leaf

from cvxpy_tv.conic.arrays import Array, Matrix, adjoint, largest
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile import affine
from cvxpy_tv.modeling.compile.atoms import SquareRoot
from cvxpy_tv.modeling.compile.extractor import constant_entries
from cvxpy_tv.modeling.compile.terms import Terms
from cvxpy_tv.modeling.evaluation import Evaluator
from cvxpy_tv.modeling.expressions import (
    brief,
    dense_value,
    hidden_parts,
    is_all_ones,
    nodes,
    rebuilt,
)
from cvxpy_tv.modeling.sparse_values import nonzeros

# A function of one array, such as an atom of one of its arguments.
Function: TypeAlias = Callable[[Array], Array]

# The relative step of a difference of second order, which balances truncation and rounding.
DIFFERENCE_STEP = 1e-5
# An atom is smooth if, over the first relative step, it follows its gradient to the second share.
CHECK_STEP, FOLLOWED = 1e-7, 1e-3
# Below this condition number a matrix has a smooth root, however near the next singular one is.
DEFINITE = 1e12


def one_row(entries: Array, values: Array) -> Tensor:
    """Return the selector of Re Σ values·node[entries]."""
    return Tensor(0 * entries, entries, 0 * entries, values)


def densified(selector: Tensor, shape: tuple[int, ...]) -> Array:
    """Return the values of a selector of one row as an array."""
    weights = np.zeros(math.prod(shape), selector.value.dtype)
    np.add.at(weights, selector.col, selector.value)
    return weights.reshape(shape)


def differences(function: Function, value: Array, steps: Array, adjoint: Array) -> Array:
    """Return the adjoint of a function's argument, by moving one entry after the other."""
    found, here = np.zeros(value.shape, value.dtype), function(value)
    for index in np.ndindex(value.shape):
        for unit in (1, 1j) if np.iscomplexobj(value) else (1,):
            step = np.zeros_like(found)
            step[index] = unit * steps[index]
            rise = np.sum(adjoint * first_order(function, value, here, step)).real
            found[index] += rise / step[index]
    return found


def first_order(function: Function, value: Array, here: Array, step: Array) -> Array:
    """Return the linear part of a function's change, from two steps to one side."""
    return 2 * (function(value + step) - here) - (function(value + 2 * step) - here) / 2


class Backward:
    """The adjoints of the leaves, for the expressions that are added.

    `value` evaluates any node, and no variable exceeds `size`. The result `is_doubtful` if an atom
    has a kink at its value, or if its rule disagrees with its differences.
    """

    def __init__(self, value: Callable[[cp.Expression], Matrix], size: float = 0.0) -> None:
        self._value, self._size, self.is_doubtful = value, size, False
        self._found: dict[Leaf, list[Tensor]] = defaultdict(list)
        self._moving: dict[int, tuple[bool, cp.Expression]] = {}
        self._rules = affine.AffineRules(
            Terms(None, 0.0),
            lambda node: constant_entries(node, value(node)),
            self._moves,
            lambda node: np.arange(node.size),
        )

    def adjoints(self) -> dict[Leaf, Tensor]:
        return {leaf: Tensor.joined(found) for leaf, found in self._found.items()}

    def add(self, expr: cp.Expression, selector: Tensor) -> None:
        pending = [(expr, selector)]
        while pending:
            node, selector = pending.pop()
            if not (len(selector) and self._moves(node)):
                continue
            if isinstance(node, Leaf):
                self._found[node].append(selector)
            else:
                pending += self._branches(node, selector)

    def _moves(self, node: cp.Expression) -> bool:
        if id(node) not in self._moving:  # the entry keeps the node alive, and so its `id` unique
            if isinstance(node, Atom):
                parts = *node.args, *hidden_parts(node).values()
                moves = not is_all_ones(node) and any(map(self._moves, parts))
            else:
                moves = not isinstance(node, cp.Constant)
            self._moving[id(node)] = moves, node
        return self._moving[id(node)][0]

    def _branches(self, node: cp.Expression, selector: Tensor) -> affine.Branches:
        if type(node) is DivExpression:
            yield affine.rewritten(node), selector
        elif isinstance(node, affine.PRODUCTS) and all(map(self._moves, node.args)):
            left, right = node.args
            for args in ([left, self._frozen(right)], [self._frozen(left), right]):
                yield rebuilt(node, args), selector
        elif affine.has_rule(node):
            yield from self._rules.branches(node, selector)
        elif isinstance(node, Atom):
            with np.errstate(all="ignore"):
                found = list(self._through_atom(node, densified(selector, node.shape)))
            yield from ((part, one_row(*nonzeros(own))) for part, own in found)
        else:
            raise ValueError(f"{brief(node)} has no derivative. Write it with CVXPY's atoms.")

    def _frozen(self, node: cp.Expression) -> cp.Constant:
        value = self._value(node)
        return cp.Constant(value if value.ndim == 2 else dense_value(value))

    def _through_atom(self, atom: Atom, weights: Array) -> Iterator[tuple[cp.Expression, Array]]:
        """Yield the adjoint of each argument of a nonlinear atom, and of its hidden Parameters."""
        hidden = (n for n in nodes(*hidden_parts(atom).values()) if isinstance(n, cp.Parameter))
        parts = {id(part): part for part in (*atom.args, *hidden)}
        values = {key: dense_value(self._value(part)) for key, part in parts.items()}
        exact = own_rule(atom, values, weights)
        for key, part in parts.items():
            if not self._moves(part):
                continue

            def function(value: Array, key: int = key) -> Array:
                return dense_value(Evaluator(values | {key: np.asarray(value)})(atom))

            value = values[key].astype(complex if part.is_complex() else float)
            found = exact.get(key)
            if found is None:
                found = self._differences(atom, function, value, weights)
            if not np.isfinite(found).all():
                raise ValueError(f"{brief(atom)} has no finite slope there. Keep to its domain.")
            if not (isinstance(atom, SquareRoot) and np.linalg.cond(value) < DEFINITE):
                self.is_doubtful |= not self._follows(function, part, value, weights, found)
            yield part, found

    def _differences(self, atom: Atom, function: Function, value: Array, weights: Array) -> Array:
        size = largest(value) or 1.0
        if not (isinstance(atom, Elementwise | DivExpression) and value.shape == atom.shape):
            steps = np.full(value.shape, DIFFERENCE_STEP * size)
            return differences(function, value, steps, weights)
        steps, here = DIFFERENCE_STEP * np.where(value == 0, size, np.abs(value)), function(value)
        units = (1, 1j) if np.iscomplexobj(value) else (1,)
        changes = [(unit, first_order(function, value, here, unit * steps)) for unit in units]
        return np.sum([(weights * change).real / unit for unit, change in changes], axis=0) / steps

    def _follows(
        self, function: Function, part: cp.Expression, value: Array, weights: Array, found: Array
    ) -> bool:
        """Tell whether an atom changes as its adjoint says, to both sides of a random direction."""
        # An argument that cancels to zero is only known to the size of its terms.
        sizes = [largest(dense_value(self._value(leaf))) for leaf in part.parameters()]
        size = max(largest(value), *sizes, self._size if part.variables() else 0.0) or 1.0
        real, imaginary = np.random.default_rng(0).standard_normal((2, *value.shape))
        step = CHECK_STEP * size * (real + 1j * imaginary if np.iscomplexobj(value) else real)
        if value.ndim == 2 and value.shape[::-1] == value.shape:
            step = step + adjoint(step) if np.allclose(value, adjoint(value)) else step
        with suppress(cp.error.DCPError, ValueError):  # the step has left the domain
            values = [np.sum(weights * function(value + k * step)).real for k in (-1, 0, 1)]
            missed = largest(np.diff(values) - np.sum(found * step).real)
            return bool(missed <= FOLLOWED * np.linalg.norm(found * step))
        return False


def own_rule(atom: Atom, values: dict[int, Array], weights: Array) -> dict[int, Array]:
    """Return the adjoints of those arguments of an atom that a rule covers, by their `id`."""
    if isinstance(atom, SquareRoot):  # its derivative is self-adjoint
        root = atom.numeric(list(values.values()))
        return {id(atom.args[0]): atom.derivative(root, weights.conj()).conj()}
    is_complex = any(map(np.iscomplexobj, values.values()))
    has_hidden = any(part.parameters() for part in hidden_parts(atom).values())
    if is_complex or has_hidden or isinstance(atom, AffAtom):
        return {}
    found: dict[int, Array] = {}
    with suppress(Exception):  # many atoms have no rule, or none for this shape
        jacobians = atom._grad([values[id(arg)] for arg in atom.args])
        for arg, J in zip(atom.args, jacobians, strict=False):
            if J is not None:
                J = J if sp.issparse(J) else np.reshape(J, (arg.size, atom.size))
                own = (J @ weights.real.ravel(order="F")).reshape(arg.shape, order="F")
                found[id(arg)] = found.get(id(arg), 0.0) + own
    return found
