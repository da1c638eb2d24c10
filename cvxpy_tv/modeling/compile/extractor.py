"""A walk over expression trees that sorts their nodes and collects their coefficients."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression

from cvxpy_tv.conic.arrays import Array, Matrix
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.evaluation import Evaluator
from cvxpy_tv.modeling.expressions import brief, dense_value, hidden_parts, is_all_ones, substituted
from cvxpy_tv.modeling.outlines import Dependence
from cvxpy_tv.modeling.sparse_values import SMALL_ARRAY, is_sparse, nonzeros
from cvxpy_tv.modeling.validation import require_entries

from . import affine, signs, support
from .rounding import CANCELLED, DenoisingEvaluator, denoised
from .terms import TIME, ClaimedSign, Terms
from .variables import Columns, declared_entries

CONSTANT = 0  # the column of constants; those of variables follow it
# Two moving factors with more entries than this are evaluated as one source, not term by term.
FEW_ENTRIES = 16
# Among this many constraints or summands, it pays to look for those that repeat each other.
MANY_PARTS = 16


def selecting(entries: Array, value: complex = 1.0) -> Tensor:
    """Return the selector whose output k is Re(value·entries[k])."""
    count = len(entries)
    return Tensor(np.arange(count), entries, np.zeros(count, int), np.full(count, value))


def is_long_sum(node: cp.Expression) -> bool:
    return type(node) is AddExpression and len(node.args) >= MANY_PARTS


def part_weights(expr: cp.Expression) -> tuple[complex, ...]:
    """Return the weights that select the real part, and the imaginary part if there is one."""
    return (1.0, -1j) if expr.is_complex() else (1.0,)


class Extractor:
    """The walk that finds the coefficients of expressions in the columns and the terms.

    `expand` replaces a nonlinear atom of variables by an affine expression. Nodes are remembered by
    identity, so the extractor keeps them alive. If `summand_rows` is set, it takes the place of
    `rows` for the parts of a long sum.
    """

    def __init__(
        self, terms: Terms, columns: Columns, expand: Callable[[cp.Expression], cp.Expression]
    ) -> None:
        self.terms, self.columns, self.expand = terms, columns, expand
        self.rules = affine.AffineRules(terms, self.factor, self.kind, self.listed)
        self.summand_rows: Callable[[cp.Expression, Tensor], Tensor] | None = None
        self.variables: list[cp.Variable] = []  # in the order in which they were met
        held = {key: denoised(value) for key, value in terms.held_values().items()}
        self._constants = DenoisingEvaluator(held)
        self._kinds: dict[int, tuple[Dependence, cp.Expression]] = {}
        self._aliases: dict[int, cp.Expression] = {}
        self._factors: dict[int, Tensor] = {}
        self._supports: dict[int, support.Support] = {}
        self._curved: set[int] = set()  # the nodes at or above a nonlinear atom of variables

    def alias(self, node: cp.Expression, meaning: cp.Expression) -> None:
        """Read `meaning` wherever `node` stands."""
        self._aliases[id(node)] = meaning
        self._kinds[id(node)] = self.kind(meaning), node

    def meaning(self, node: cp.Expression) -> cp.Expression | None:
        """Return the expression that is read in the place of a node, if there is one."""
        return self._aliases.get(id(node))

    def constant(self, node: cp.Expression) -> Matrix:
        """Return the value of a fixed expression."""
        if id(node) in self._constants.known:
            return self._constants.known[id(node)]
        self.kind(node)  # keeps it alive
        with np.errstate(all="ignore"):
            return self._constants(node)

    def as_constant(self, node: cp.Expression) -> cp.Constant:
        """Return a fixed expression as a leaf, which can be sparse only if it is a matrix."""
        value = self.constant(node)
        return cp.Constant(value if value.ndim == 2 else dense_value(value))

    def formula(self, node: cp.Expression) -> cp.Expression:
        """Copy moving data, with their fixed parts as constants that the user cannot reach."""

        def frozen(part: cp.Expression) -> cp.Expression | None:
            is_fixed = self.kind(part) == Dependence.FIXED
            return self.as_constant(part) if is_fixed else None

        return substituted(node, frozen)

    def kind(self, node: cp.Expression) -> Dependence:
        """Classify a tree. The first visit notes its leaves and expands its nonlinear atoms."""
        if id(node) in self._kinds:
            return self._kinds[id(node)][0]
        if affine.has_rule(node) and node.size:
            kind = max(map(self.kind, [*node.args, *hidden_parts(node).values()]))
            self._inherit_curvature(node)
        elif isinstance(node, cp.Variable):
            self.variables.append(node)
            kind = Dependence.VARIABLE
        elif isinstance(node, cp.Parameter):
            kind = Dependence.MOVING if self.terms.is_live(node) else Dependence.FIXED
        else:
            kind = self._other_kind(node)
        self._kinds[id(node)] = kind, node
        return kind

    def _other_kind(self, node: cp.Expression) -> Dependence:
        """Classify a constant or an atom that no selector can pass, and replace it if need be."""
        if isinstance(node, cp.Constant) or is_all_ones(node):
            for arg in node.args:
                self.kind(arg)  # its value does not matter, but the domains of its atoms do
            return Dependence.FIXED
        if not isinstance(node, cp.atoms.atom.Atom) or isinstance(node, cp.perspective):
            self.alias(node, self.expand(node))  # these deal with their parts themselves
            self._curved.add(id(node))
            return Dependence.VARIABLE
        hidden = hidden_parts(node).values()
        kind = max(map(self.kind, [*node.args, *hidden]))
        if kind == Dependence.FIXED or isinstance(node, affine.Reciprocal):
            return kind
        if (products := affine.rewritten(node)) is not None:
            self.alias(node, products)
        elif kind == Dependence.VARIABLE:
            self.alias(node, self.expand(node))
            self._curved.add(id(node))
            for part in hidden:
                self._watch_if_doubtful(part)
        self._inherit_curvature(node)
        return kind

    def _inherit_curvature(self, atom: cp.Expression) -> None:
        if not self._curved.isdisjoint(map(id, atom.args)):
            self._curved.add(id(atom))
            self._watch_signs(atom)

    def _is_data(self, node: cp.Expression) -> bool:
        return not isinstance(node, cp.perspective) and self.kind(node) != Dependence.VARIABLE

    def _watch_signs(self, atom: cp.Expression) -> None:
        """Watch the signs on which the curvature of an atom with a curved argument rests."""
        if isinstance(atom, (*affine.PRODUCTS, affine.binary_operators.DivExpression)):
            for arg in filter(self._is_data, atom.args):
                self._watch_if_doubtful(signs.unpromoted(arg))
        elif not affine.has_rule(atom):
            for data in signs.signs_behind_curvature(atom, self._is_data):
                self._watch_if_doubtful(signs.unpromoted(data))

    def _watch_if_doubtful(self, data: cp.Expression) -> None:
        """Check a sign that may be wrong: now if the data are fixed, or else at every time."""
        if signs.is_doubtful(data) and not any(claim.expr is data for claim in self.terms.signs):
            claim = ClaimedSign(data, self.formula(data), 1 if data.is_nonneg() else -1)
            if self.kind(data) == Dependence.FIXED:
                claim.check(Evaluator(), "")
            else:
                self.terms.signs.append(claim)

    def support(self, node: cp.Expression) -> support.Support:
        """Return the entries of a node that can be nonzero, or None if most can."""
        if id(node) not in self._supports:
            if self.kind(node) == Dependence.FIXED:
                found = support.of_value(self.constant(node))
            elif id(node) in self._aliases:
                found = self.support(self._aliases[id(node)])
            elif isinstance(node, cp.Variable) or self.is_opaque(node):
                found = declared_entries(node)
            else:
                found = support.of_atom(node, self.support)
            self._supports[id(node)] = found
        return self._supports[id(node)]

    def listed(self, node: cp.Expression) -> Array:
        """Return the entries of a node, without those of a large one that are known to be zero."""
        return support.spelt_out(self.support(node) if node.size > SMALL_ARRAY else None, node)

    def rows(
        self, expr: cp.Expression, selector: Tensor, reached: list[cp.Variable] | None = None
    ) -> Tensor:
        """Return the real coefficients of what the selector asks of an expression.

        The variables that it reaches are appended to `reached`.
        """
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
                if reached is not None:
                    reached.append(node)
            elif self.is_opaque(node):
                if (scalar := signs.unpromoted(node)) is not node:
                    node, selector = scalar, selector.moved(col=np.zeros_like(selector.col))
                constant = np.full(len(selector), CONSTANT)
                found.append(self.rules.scaled(selector, self.factor(node), selector.col, constant))
            elif self.summand_rows and reached is None and is_long_sum(node):
                summands = list(self.rules.branches(node, selector))
                found += [self.summand_rows(*summand) for summand in reversed(summands)]
            else:
                pending.extend(self.rules.branches(node, selector))
        return Tensor.joined(found).merged(CANCELLED)

    def is_opaque(self, node: cp.Expression) -> bool:
        """Tell whether the node is evaluated whole, as a constant or as a source."""
        kind = self.kind(node)
        if kind == Dependence.VARIABLE:
            return False
        if kind == Dependence.FIXED:
            # In X − 1, the selector goes on to the scalar, so that no matrix of it is listed.
            return not (type(node) is NegExpression and type(node.args[0]) is Promote)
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

    def known_entries(self, node: cp.Expression) -> Tensor:
        """Return the entries of a factor, or none if no selector has reached it."""
        return self._factors.get(id(node), Tensor.joined([]))

    def _entries(self, node: cp.Expression) -> Tensor:
        kind = self.kind(node)
        if kind == Dependence.FIXED:
            return constant_entries(node, self.constant(node))
        if node is self.terms.t:
            # t is the sum of the term t − origin and the constant origin.
            zeros = np.zeros(2, int)
            both = Tensor(zeros, zeros, np.array([TIME, 0]), np.array([1.0, self.terms.origin]))
            return both[both.value != 0]
        if id(node) == id(self.terms.centred) and (origin := self.terms.origin):
            constant = constant_entries(node, np.full(node.shape, origin))
            return Tensor.joined([self.terms.source(node, node - origin), constant])
        if self.is_opaque(node):
            return self.terms.source(node, self.formula(node))
        entries = self.listed(node)
        selector = selecting(entries).moved(row=entries)
        real = self.rows(node, selector)
        if not node.is_complex():
            return real
        imaginary = self.rows(node, selector.scaled(-1j))
        return Tensor.joined([real, imaginary.scaled(1j)]).merged()


def constant_entries(node: cp.Expression, value: Matrix) -> Tensor:
    """Return the nonzero entries of the value of a fixed expression; the row is the entry."""
    if not is_sparse(value):
        require_entries(node.size, "entries of one array")
    entry, nonzero = nonzeros(value)
    if np.isnan(nonzero).any():
        raise ValueError(f"The data contain NaN, in {brief(node)}. Replace it by a number.")
    zeros = np.zeros(len(entry), int)
    return Tensor(entry, zeros, zeros, nonzero.astype(np.result_type(nonzero, float), copy=False))
