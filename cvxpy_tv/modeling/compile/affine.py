"""The coefficients of CVXPY's affine expressions, with any dependence on t.

CVXPY's own compiler needs DPP, and builds the coefficients of every subexpression from the leaves
up, which takes 8n⁴ bytes for a product with a matrix Parameter. Here a *selector* travels from the
root down and asks each node only for the entries that matter. It is a `Tensor` in which output
`row` is Re Σ value·θ[term]·node[col], with the node flattened in C order. Taking the real part
last makes `conj`, `real` and `imag` linear.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import (
    add_expr,
    binary_operators,
    broadcast_to,
    concatenate,
    conj,
    conv,
    diag,
    hstack,
    imag,
    index,
    kron,
    promote,
    real,
    reshape,
    trace,
    transpose,
    unary_operators,
    upper_tri,
    vstack,
    wraps,
)
from cvxpy.atoms.affine import sum as sums
from cvxpy.atoms.elementwise.power import Power

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling import moves
from cvxpy_tv.modeling.evaluation import numeric
from cvxpy_tv.modeling.indexing import distinct, matches
from cvxpy_tv.modeling.sparse_values import SMALL_ARRAY, values_at
from cvxpy_tv.modeling.validation import require_entries

from .rounding import CANCELLED
from .signs import unpromoted
from .terms import Terms

Branches: TypeAlias = Iterator[tuple[cp.Expression, Tensor]]
# Beyond this many products, a sparse matrix product contracts them without listing them.
LISTED_PRODUCTS = 2_000_000
# These powers of data are multiplied out, so that a polynomial in t is known to be one.
EXPANDED_POWERS = range(1, 9)


@dataclass(frozen=True)
class Product:
    """The two sides of a product: a `factor` with known `entries`, and the `other` side."""

    factor: cp.Expression
    entries: Tensor
    other: cp.Expression
    factor_is_left: bool


class AffineRules:
    """The rules by which a selector passes from an affine atom to its arguments.

    Each rule yields pairs of an argument and the selector for it. `factor(expr)` gives the entries
    of an expression without variables: `row` is the entry, and the values may be complex. In a
    product the selector follows the side for which `varies(expr)` is larger. `listed(expr)` gives
    all entries of an expression that may be nonzero.
    """

    def __init__(
        self,
        terms: Terms,
        factor: Callable[[cp.Expression], Tensor],
        varies: Callable[[cp.Expression], int],
        listed: Callable[[cp.Expression], Array],
    ) -> None:
        self.terms, self.factor, self.varies, self.listed = terms, factor, varies, listed
        self._numbered: dict[tuple[int, ...], Array] = {}

    def branches(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Apply the rule for this atom."""
        return RULES[ruled_base(atom)](self, atom, selector)

    def numbered(self, shape: tuple[int, ...]) -> Array:
        """Return an array of this shape whose entries are numbered from one."""
        if shape not in self._numbered:
            require_entries(math.prod(shape), "entries of one array")
            self._numbered[shape] = np.arange(1, math.prod(shape) + 1).reshape(shape)
        return self._numbered[shape]

    def broadcast(self, shape: tuple[int, ...], to: tuple[int, ...], entries: Array) -> Array:
        """Return the entries of an array that become these `entries` when it is broadcast."""
        if shape == to:
            return entries
        if math.prod(shape) == 1:  # CVXPY also promotes a 1 × 1 matrix to a vector
            return np.zeros_like(entries)
        return np.broadcast_to(self.numbered(shape), to).flat[entries] - 1

    def each(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Pass the selector on to every argument, as for a sum of expressions."""
        for arg in atom.args:
            yield arg, selector.moved(col=self.broadcast(arg.shape, atom.shape, selector.col))

    def revalue(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Change the selector's weights, as for a negation or a conjugate."""
        value = REVALUED[ruled_base(atom)](selector.value)
        yield atom.args[0], Tensor(selector.row, selector.col, selector.term, value)

    def _origins(self, atom: cp.Expression, entries: Array) -> Array:
        """Return the origin of entries of an atom that only moves them, as `moves.origins` does.

        On arguments that hold their own numbers, the atom's value shows that. It is the quicker
        way, unless few entries of a large array are wanted.
        """
        size = max(atom.size, atom.args[0].size)
        if size > SMALL_ARRAY + len(entries) and isinstance(atom, moves.TRACEABLE):
            return moves.origins(atom, entries)
        numbers, start = [], 0
        for arg in atom.args:
            numbers.append(self.numbered(arg.shape) + start if start else self.numbered(arg.shape))
            start += arg.size
        return values_at(numeric(atom, numbers), entries).astype(int) - 1

    def select(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Pass through an atom that only moves entries, such as an index or a stack."""
        picked = self._origins(atom, selector.col)
        if len(atom.args) == 1:
            yield atom.args[0], selector.moved(col=picked)[picked >= 0]  # others are padding
            return
        ends = np.cumsum([arg.size for arg in atom.args])
        starts = [end - arg.size for end, arg in zip(ends, atom.args, strict=True)]
        order = picked.argsort(kind="stable")
        ordered = selector.moved(col=picked)[order]
        cuts = np.searchsorted(ordered.col, ends)
        for arg, start, low, high in zip(atom.args, starts, [0, *cuts], cuts, strict=False):
            if high > low:
                own = ordered[np.arange(low, high)]
                yield arg, own.moved(col=own.col - start)

    def _gather(self, arg: cp.Expression, selector: Tensor, into: Array, origin: Array) -> Branches:
        """Select entry `origin[k]` of the argument wherever entry `into[k]` was asked for."""
        left, right = matches(selector.col, into)
        yield arg, selector[left].moved(col=origin[right])

    def total(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Select every entry that adds to a sum along axes."""
        (arg,) = atom.args
        axes = range(arg.ndim) if atom.axis is None else np.atleast_1d(atom.axis) % max(arg.ndim, 1)
        kept = tuple(1 if axis in axes else size for axis, size in enumerate(arg.shape))
        entries = self.listed(arg)
        return self._gather(arg, selector, self.broadcast(kept, arg.shape, entries), entries)

    def diagonal_sum(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Select the diagonal, for a trace."""
        (arg,) = atom.args
        n = arg.shape[-1]
        layer, k = np.divmod(np.arange(arg.size // n), n)
        return self._gather(arg, selector, layer, layer * n * n + k * (n + 1))

    def running_sum(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Select for each entry of a cumulative sum all entries up to it along the axis."""
        (arg,) = atom.args
        axis = atom.axis or 0
        shape = atom.shape or (1,)
        stride = math.prod(shape[axis + 1 :])
        counts = selector.col // stride % shape[axis] + 1
        require_entries(int(counts.sum()), "coefficients")
        item = np.repeat(np.arange(len(selector)), counts)
        steps_back = np.arange(len(item)) - (counts.cumsum() - counts)[item]
        yield arg, selector[item].moved(col=selector.col[item] - steps_back * stride)

    def _product(self, atom: cp.Expression) -> Product:
        left, right = atom.args
        if isinstance(atom, binary_operators.multiply):  # it broadcasts, so a scalar can stay one
            left, right = unpromoted(left), unpromoted(right)
        if self.varies(left) <= self.varies(right):
            return Product(left, self.factor(left), right, factor_is_left=True)
        return Product(right, self.factor(right), left, factor_is_left=False)

    def _times(self, selector: Tensor, entries: Tensor, col: Array) -> Tensor:
        """Multiply items of a selector by as many entries of a factor, and move them to `col`."""
        term = self.terms.product(selector.term, entries.term)
        return Tensor(selector.row, col, term, selector.value * entries.value)

    def scaled(self, selector: Tensor, entries: Tensor, at: Array, col: Array) -> Tensor:
        """Multiply each item of the selector by entry `at` of the factor, and move it to `col`."""
        if not len(entries):
            return entries
        if len(entries) == 1 and not (at != entries.row[0]).any():  # as for most scalars
            return self._times(selector, entries, col)
        left, right = matches(at, entries.row)
        return self._times(selector[left], entries[right], col[left])

    def elementwise(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Pass through an elementwise product."""
        product = self._product(atom)
        at = self.broadcast(product.factor.shape, atom.shape, selector.col)
        col = self.broadcast(product.other.shape, atom.shape, selector.col)
        yield product.other, self.scaled(selector, product.entries, at, col)

    def kronecker(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Pass through a Kronecker product, in which each entry is one product of two."""
        product = self._product(atom)
        a, b = atom.args
        shape_a, shape_b = ((1,) * (atom.ndim - side.ndim) + side.shape for side in (a, b))
        at_atom = np.array(np.unravel_index(selector.col, atom.shape))
        at_a, at_b = np.divmod(at_atom, np.array(shape_b)[:, None])
        in_a = np.ravel_multi_index(tuple(at_a), shape_a)
        in_b = np.ravel_multi_index(tuple(at_b), shape_b)
        at, col = (in_a, in_b) if product.factor_is_left else (in_b, in_a)
        yield product.other, self.scaled(selector, product.entries, at, col)

    def convolution(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Pair each item with every entry of the kernel that overlaps the other side."""
        product = self._product(atom)
        entries, other = product.entries, product.other
        require_entries(len(selector) * len(entries), "coefficients")
        col = selector.col[:, None] - entries.row
        left, right = np.nonzero((col >= 0) & (col < other.size))
        yield other, self._times(selector[left], entries[right], col[left, right])

    def matmul(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Pass through a product of stacked matrices: entry (i, k) is Σⱼ a[i, j]·b[j, k]."""
        a, b = atom.args
        if not a.ndim or not b.ndim:
            yield from self.elementwise(atom, selector)
            return
        product = self._product(atom)
        entries = product.entries
        rows = a.shape[-2] if a.ndim > 1 else 1
        inner = a.shape[-1]
        cols = b.shape[-1] if b.ndim > 1 else 1
        stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) if max(a.ndim, b.ndim) > 2 else ()
        selector = without_cancelled(selector)
        layer, within = np.divmod(selector.col, rows * cols)
        i, k = np.divmod(within, cols)
        # A row of a goes by its number, and a column of b by the position of its top entry.
        row_of_a = self.broadcast(a.shape[:-2], stack, layer) * rows + i
        column_of_b = self.broadcast(b.shape[:-2], stack, layer) * inner * cols + k
        if product.factor_is_left:
            line, j = np.divmod(entries.row, inner)
            passed = self._contract(selector, row_of_a, column_of_b, entries, line, j * cols)
        else:
            j = entries.row // cols % inner
            line = entries.row - j * cols
            passed = self._contract(selector, column_of_b, row_of_a * inner, entries, line, j)
        yield product.other, passed

    def _contract(
        self, selector: Tensor, key: Array, base: Array, entries: Tensor, line: Array, step: Array
    ) -> Tensor:
        """Pair each item of the selector with the entries on one line of the factor.

        A line is a row or a column. Item p needs the line `key[p]`, and entry q lies on `line[q]`.
        Together they select entry `base[p] + step[q]` of the other side.
        """
        lines = int(max(key.max(initial=0), line.max(initial=0))) + 1
        if lines > SMALL_ARRAY + len(key) + len(line):  # most are empty, so number those in use
            used, number = np.unique(np.concatenate((key, line)), return_inverse=True)
            lines, key, line = len(used), number[: len(key)], number[len(key) :]
        pairs = int(np.bincount(line, minlength=lines)[key].sum())
        if pairs <= LISTED_PRODUCTS:
            left, right = matches(key, line)
            return self._times(selector[left], entries[right], base[left] + step[right])
        (row, base, term), left = distinct(selector.row, base, selector.term)
        (step, factor_term), right = distinct(step, entries.term)
        require_entries(min(pairs, len(row) * len(step)), "coefficients")
        weights = sp.csr_array((selector.value, (left, key)), shape=(len(row), lines))
        factor = sp.csr_array((entries.value, (line, right)), shape=(lines, len(step)))
        product = weights @ factor
        summed = abs(weights) @ abs(factor)
        product = product.multiply(abs(product) > CANCELLED * summed).tocoo()
        left, right = product.coords
        term = self.terms.product(term[left], factor_term[right])
        return Tensor(row[left], base[left] + step[right], term, product.data)


def without_cancelled(selector: Tensor) -> Tensor:
    """Merge the repeated items of a selector, and drop those that cancel."""
    if len(selector) == 1:
        return selector
    merged = selector.merged()
    if len(merged) == len(selector):
        return merged
    summed = replace(selector, value=abs(selector.value)).merged().value
    return merged[~(abs(merged.value) < CANCELLED * summed)]


# What an atom does to the weights of a selector, whose real part is taken last.
REVALUED: dict[type, Callable[[Array], Array]] = {
    unary_operators.NegExpression: np.negative,
    conj.conj: np.conj,
    real.real: np.real,
    imag.imag: lambda value: -1j * value.real,
}
SELECTING = (
    index.index,
    index.special_index,
    reshape.reshape,
    transpose.transpose,
    hstack.Hstack,
    vstack.Vstack,
    concatenate.Concatenate,
    diag.diag_vec,
    diag.diag_mat,
    upper_tri.upper_tri,
)
RULES: dict[type, Callable[[AffineRules, cp.Expression, Tensor], Branches]] = {
    **dict.fromkeys(REVALUED, AffineRules.revalue),
    **dict.fromkeys(SELECTING, AffineRules.select),
    **dict.fromkeys(
        (add_expr.AddExpression, wraps.Wrap, promote.Promote, broadcast_to.broadcast_to),
        AffineRules.each,
    ),
    sums.Sum: AffineRules.total,
    trace.Trace: AffineRules.diagonal_sum,
    binary_operators.multiply: AffineRules.elementwise,
    binary_operators.MulExpression: AffineRules.matmul,
    kron.kron: AffineRules.kronecker,
    conv.conv: AffineRules.convolution,
    conv.convolve: AffineRules.convolution,
    cp.cumsum: AffineRules.running_sum,
}
PRODUCTS = (binary_operators.MulExpression, kron.kron, conv.conv, conv.convolve)


def ruled_base(atom: cp.Expression) -> Any:
    """Return the class whose rule applies to this atom, or None."""
    if type(atom) in RULES:
        return type(atom)
    return next((base for base in type(atom).__mro__ if base in RULES), None)


def has_rule(atom: cp.Expression) -> bool:
    """Tell whether a selector can pass through this atom."""
    return ruled_base(atom) is not None


def rewritten(atom: cp.Expression) -> cp.Expression | None:
    """Rewrite a quotient, or a whole power of data, as products. Return None for other atoms."""
    if isinstance(atom, binary_operators.DivExpression):
        top, bottom = atom.args
        return cp.multiply(top, Reciprocal(unpromoted(bottom)))
    if isinstance(atom, Power) and atom.is_constant() and isinstance(atom.p, cp.Constant):
        exponent = float(atom.p.value)  # not `p_used`, which is a fraction near it
        if exponent in EXPANDED_POWERS:
            return reduce(cp.multiply, [atom.args[0]] * int(exponent))
    return None


class Reciprocal(binary_operators.DivExpression):
    """The atom 1 / x for data x, which is evaluated and not rewritten again."""

    def __init__(self, x: cp.Expression) -> None:
        super().__init__(cp.Constant(1.0), x)

    def name(self) -> str:
        return f"1 / ({self.args[1].name()})"
