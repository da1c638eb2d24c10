"""A walk over expression trees that sorts their nodes and collects their coefficients."""

from collections.abc import Callable
from enum import IntEnum

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.expressions import brief, dense_value

from . import affine
from .terms import TIME, Terms
from .variables import Columns

CONSTANT = 0  # the column of constants; those of variables follow it
# A sum that cancels to this fraction of its terms is a rounding error, and would otherwise be
# scaled up into a constraint.
CANCELLED = 1e-14
# Two moving factors with more entries than this are evaluated as one source, not term by term.
FEW_ENTRIES = 16


class Dependence(IntEnum):
    """What an expression depends on: nothing, the terms θ, or variables."""

    FIXED = 0
    MOVING = 1
    VARIABLE = 2


def selecting(entries: Array, value: complex = 1.0) -> Tensor:
    """Return the selector whose output k is Re(value·entries[k])."""
    count = len(entries)
    return Tensor(np.arange(count), entries, np.zeros(count, int), np.full(count, value))


def part_weights(expr: cp.Expression) -> tuple[complex, ...]:
    """Return the weights that select the real part, and the imaginary part if there is one."""
    return (1.0, -1j) if expr.is_complex() else (1.0,)


class Extractor:
    """The walk that finds the coefficients of expressions in the columns and the terms.

    `expand` replaces a nonlinear atom of variables by an affine expression. Nodes are remembered by
    identity, so the extractor keeps them alive.
    """

    def __init__(
        self, terms: Terms, columns: Columns, expand: Callable[[cp.Expression], cp.Expression]
    ) -> None:
        self.terms, self.columns, self.expand = terms, columns, expand
        self.rules = affine.AffineRules(terms, self.factor, self.kind)
        self.variables: dict[int, cp.Variable] = {}
        self.parameters: dict[int, cp.Parameter] = {}
        self._kinds: dict[int, tuple[Dependence, cp.Expression]] = {}
        self._aliases: dict[int, cp.Expression] = {}
        self._factors: dict[int, Tensor] = {}
        self._curved: set[int] = set()  # the nodes at or above a nonlinear atom of variables

    def alias(self, node: cp.Expression, meaning: cp.Expression) -> None:
        """Read `meaning` wherever `node` stands."""
        self._aliases[id(node)] = meaning
        self._kinds[id(node)] = self.kind(meaning), node

    def kind(self, node: cp.Expression) -> Dependence:
        """Classify a tree. The first visit notes its leaves and expands its nonlinear atoms."""
        if id(node) in self._kinds:
            return self._kinds[id(node)][0]
        if isinstance(node, cp.Variable):
            self.variables[node.id] = node
            kind = Dependence.VARIABLE
        elif isinstance(node, cp.Parameter):
            self.parameters[node.id] = node
            t = self.terms.t
            moves = t is None or node is t or isinstance(node, cp.CallbackParam)
            kind = Dependence.MOVING if moves else Dependence.FIXED
        else:
            kind = self._atom_kind(node)
        self._kinds[id(node)] = kind, node
        return kind

    def _atom_kind(self, atom: cp.Expression) -> Dependence:
        if isinstance(atom, cp.Constant):
            return Dependence.FIXED
        kind = Dependence.VARIABLE  # an indicator or a partial problem is no atom
        if isinstance(atom, cp.atoms.atom.Atom):
            # The exponent of a power and the threshold of `huber` can be Parameters too.
            data = [item for item in atom.get_data() or [] if isinstance(item, cp.Parameter)]
            hidden = atom.f.variables() if isinstance(atom, cp.perspective) else []
            kind = max(map(self.kind, [*atom.args, *data, *hidden]))
        if kind == Dependence.FIXED or isinstance(atom, affine.Reciprocal):
            return kind
        if not affine.has_rule(atom):
            meaning = affine.rewritten(atom)
            if meaning is None and kind == Dependence.VARIABLE:
                meaning = self.expand(atom)
                self._curved.add(id(atom))
            if meaning is not None:
                self.alias(atom, meaning)
        if any(id(arg) in self._curved for arg in atom.args):
            self._curved.add(id(atom))
            self._watch_signs(atom)
        return kind

    def _watch_signs(self, atom: cp.Expression) -> None:
        """Have the sign of a moving factor of a nonlinear atom checked at every time.

        CVXPY calls t**3 nonnegative, and trusts a callback's attributes.
        """
        if isinstance(atom, cp.atoms.affine.binary_operators.BinaryOperator):
            for arg in atom.args:
                while isinstance(arg, cp.atoms.affine.promote.Promote):
                    (arg,) = arg.args
                if self.kind(arg) == Dependence.MOVING and may_claim_wrong_sign(arg):
                    self.terms.signs.append((arg, 1 if arg.is_nonneg() else -1))

    def rows(self, expr: cp.Expression, selector: Tensor) -> Tensor:
        """Return the real coefficients of what the selector asks of an expression."""
        self.kind(expr)
        pending = [(expr, selector)]
        found = []
        while pending:
            node, selector = pending.pop()
            if not len(selector):
                continue
            if id(node) in self._aliases:
                pending.append((self._aliases[id(node)], selector))
            elif isinstance(node, cp.Variable):
                found.append(self.columns.select(node, selector))
            elif self._is_opaque(node):
                constant = np.full(len(selector), CONSTANT)
                found.append(self.rules.scaled(selector, self.factor(node), selector.col, constant))
            else:
                pending.extend(self.rules.branches(node, selector))
        return Tensor.joined(found).merged(CANCELLED)

    def _is_opaque(self, node: cp.Expression) -> bool:
        """Tell whether the node is evaluated whole, as a constant or as a source."""
        kind = self.kind(node)
        if kind != Dependence.MOVING:
            return kind == Dependence.FIXED
        if isinstance(node, affine.PRODUCTS) and not isinstance(node, cp.multiply):
            return all(
                self.kind(a) == Dependence.MOVING and a.size > FEW_ENTRIES for a in node.args
            )
        return id(node) not in self._aliases and not affine.has_rule(node)

    def factor(self, node: cp.Expression) -> Tensor:
        """Return the entries of an expression without variables; the row is the entry."""
        if id(node) not in self._factors:
            self._factors[id(node)] = self._entries(node)
        return self._factors[id(node)]

    def _entries(self, node: cp.Expression) -> Tensor:
        kind = self.kind(node)
        if kind == Dependence.FIXED:
            return constant_entries(node)
        every = np.arange(node.size)
        if node is self.terms.t:
            # t is the sum of the term t − origin and the constant origin.
            zeros = np.zeros(2, int)
            both = Tensor(zeros, zeros, np.array([TIME, 0]), np.array([1.0, self.terms.origin]))
            return both[both.value != 0]
        if self._is_opaque(node):
            source = self.terms.source(node)
            own = np.arange(source.size)
            value = np.repeat([1, 1j], node.size) if node.is_complex() else np.ones(node.size)
            return Tensor(own % node.size, np.zeros_like(own), source.start + own, value)
        real = self.rows(node, selecting(every))
        if not node.is_complex():
            return real
        return Tensor.joined([real, self.rows(node, selecting(every, -1j)).scaled(1j)])


def may_claim_wrong_sign(expr: cp.Expression) -> bool:
    """Tell whether CVXPY gives these data a sign that their values may not have."""
    powers = any(issubclass(kind, cp.atoms.elementwise.power.Power) for kind in expr.atoms())
    callbacks = any(isinstance(parameter, cp.CallbackParam) for parameter in expr.parameters())
    return (powers or callbacks) and (expr.is_nonneg() or expr.is_nonpos())


def constant_entries(node: cp.Expression) -> Tensor:
    """Return the nonzero entries of a constant expression; the row is the entry."""
    with np.errstate(all="ignore"):
        value = node._value_impl()
    if sp.issparse(value) and value.shape == node.shape:
        value = value.tocoo()
        entry, value = np.ravel_multi_index(value.coords, node.shape), value.data
    else:
        value = dense_value(value).ravel()
        entry = np.flatnonzero(value)
        value = value[entry]
    if np.isnan(value).any():
        raise ValueError(f"The data contain NaN, in {brief(node)}. Replace it by a number.")
    none = np.zeros(len(entry), int)
    return Tensor(entry, none, none, value if np.iscomplexobj(value) else value.astype(float))
