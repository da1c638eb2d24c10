"""The coefficients of CVXPY's affine expressions, with any dependence on t.

CVXPY's own compiler needs DPP, and builds the coefficients of every subexpression from the leaves
up, which takes 8n⁴ bytes for a product with a matrix Parameter. Here a *selector* travels from the
root down and asks each node only for the entries that matter. It is a `Tensor` in which output
`row` is Re Σ value·θ[term]·node[col], with the node flattened in C order. Taking the real part
last makes `conj`, `real` and `imag` linear.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import TypeAlias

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

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.indexing import matches

from .terms import Terms

Branches: TypeAlias = Iterator[tuple[cp.Expression, Tensor]]
# Beyond this many products, a sparse matrix product contracts them without listing them.
LISTED_PRODUCTS = 2_000_000


class AffineRules:
    """How a selector passes through each affine atom.

    `factor(expr)` gives the entries of an expression without variables: `row` is the entry, and
    the values may be complex. `varies(expr)` tells which side of a product the selector follows.
    """

    def __init__(
        self,
        terms: Terms,
        factor: Callable[[cp.Expression], Tensor],
        varies: Callable[[cp.Expression], int],
    ) -> None:
        self.terms, self.factor, self.varies = terms, factor, varies
        self._numbered: dict[tuple[int, ...], Array] = {}

    def branches(self, atom: cp.Expression, selector: Tensor) -> Branches:
        rule = next(RULES[kind] for kind in type(atom).__mro__ if kind in RULES)
        return rule(self, atom, selector)

    def numbered(self, shape: tuple[int, ...]) -> Array:
        """The entries of an array of this shape, numbered from one."""
        if shape not in self._numbered:
            self._numbered[shape] = np.arange(1, np.prod(shape, dtype=int) + 1).reshape(shape)
        return self._numbered[shape]

    def broadcast(self, shape: tuple[int, ...], to: tuple[int, ...], entries: Array) -> Array:
        """Where these entries of the broadcast array come from."""
        if shape == to:
            return entries
        return np.broadcast_to(self.numbered(shape), to).flat[entries] - 1

    def each(self, atom: cp.Expression, selector: Tensor) -> Branches:
        for arg in atom.args:
            yield arg, selector.moved(col=self.broadcast(arg.shape, atom.shape, selector.col))

    def revalue(self, atom: cp.Expression, selector: Tensor) -> Branches:
        value = REVALUED[type(atom)](selector.value)
        yield atom.args[0], Tensor(selector.row, selector.col, selector.term, value)

    def select(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """An atom that only moves entries shows how on arguments that hold their own numbers."""
        if len(atom.args) == 1:
            origin = np.asarray(atom.numeric([self.numbered(atom.args[0].shape)]))
            picked = origin.flat[selector.col].astype(int) - 1
            yield atom.args[0], selector.moved(col=picked)[picked >= 0]
            return
        ends = np.cumsum([arg.size for arg in atom.args])
        starts = [end - arg.size for end, arg in zip(ends, atom.args, strict=True)]
        numbers = [self.numbered(a.shape) + s for a, s in zip(atom.args, starts, strict=True)]
        picked = np.asarray(atom.numeric(numbers)).flat[selector.col].astype(int) - 1
        order = picked.argsort(kind="stable")
        ordered, cuts = selector.moved(col=picked)[order], np.searchsorted(picked[order], ends)
        for arg, start, low, high in zip(atom.args, starts, [0, *cuts], cuts, strict=False):
            if high > low:
                own = ordered[np.arange(low, high)]
                yield arg, own.moved(col=own.col - start)

    def _gather(self, arg: cp.Expression, selector: Tensor, into: Array, origin: Array) -> Branches:
        left, right = matches(selector.col, into)
        yield arg, selector[left].moved(col=origin[right])

    def total(self, atom: cp.Expression, selector: Tensor) -> Branches:
        (arg,) = atom.args
        axes = range(arg.ndim) if atom.axis is None else np.atleast_1d(atom.axis) % max(arg.ndim, 1)
        kept = tuple(1 if axis in axes else size for axis, size in enumerate(arg.shape))
        entries = np.arange(arg.size)
        return self._gather(arg, selector, self.broadcast(kept, arg.shape, entries), entries)

    def diagonal_sum(self, atom: cp.Expression, selector: Tensor) -> Branches:
        (arg,) = atom.args
        origin = self.numbered(arg.shape).diagonal(axis1=-2, axis2=-1).ravel() - 1
        return self._gather(arg, selector, np.arange(len(origin)) // arg.shape[-1], origin)

    def probed(self, atom: cp.Expression, selector: Tensor) -> Branches:
        """Any other linear atom of one argument, from its values on unit vectors."""
        (arg,) = atom.args
        units = np.eye(arg.size).reshape(arg.size, *arg.shape)
        images = np.array([np.ravel(atom.numeric([unit])) for unit in units])
        origin, into = np.nonzero(images)
        left, right = matches(selector.col, into)
        yield arg, selector[left].scaled(images[origin, into][right]).moved(col=origin[right])

    def _sides(self, atom: cp.Expression) -> tuple[Tensor, cp.Expression, cp.Expression, bool]:
        """The entries of the factor, the factor, the other side, and whether the factor is left."""
        on_left = self.varies(atom.args[0]) <= self.varies(atom.args[1])
        factor, other = atom.args if on_left else atom.args[::-1]
        return self.factor(factor), factor, other, on_left

    def _times(self, selector: Tensor, entries: Tensor, col: Array) -> Tensor:
        term = self.terms.product(selector.term, entries.term)
        return Tensor(selector.row, col, term, selector.value * entries.value)

    def scaled(self, selector: Tensor, entries: Tensor, at: Array, col: Array) -> Tensor:
        """Multiply each item of the selector by entry `at` of the factor, and move it to `col`."""
        left, right = matches(at, entries.row)
        return self._times(selector[left], entries[right], col[left])

    def elementwise(self, atom: cp.Expression, selector: Tensor) -> Branches:
        entries, factor, other, _ = self._sides(atom)
        at, col = (self.broadcast(side.shape, atom.shape, selector.col) for side in (factor, other))
        yield other, self.scaled(selector, entries, at, col)

    def kronecker(self, atom: cp.Expression, selector: Tensor) -> Branches:
        entries, _, other, on_left = self._sides(atom)
        a, b = atom.args
        outer = np.kron(self.numbered(a.shape), np.ones(b.shape, int)).flat[selector.col] - 1
        inner = np.kron(np.ones(a.shape, int), self.numbered(b.shape)).flat[selector.col] - 1
        at, col = (outer, inner) if on_left else (inner, outer)
        yield other, self.scaled(selector, entries, at, col)

    def convolution(self, atom: cp.Expression, selector: Tensor) -> Branches:
        entries, _, other, _ = self._sides(atom)
        col = selector.col[:, None] - entries.row
        left, right = np.nonzero((col >= 0) & (col < other.size))
        yield other, self._times(selector[left], entries[right], col[left, right])

    def matmul(self, atom: cp.Expression, selector: Tensor) -> Branches:
        a, b = atom.args
        if not a.ndim or not b.ndim:
            yield from self.elementwise(atom, selector)
            return
        entries, _, other, on_left = self._sides(atom)
        inner = a.shape[-1]
        rows, cols = a.shape[-2] if a.ndim > 1 else 1, b.shape[-1] if b.ndim > 1 else 1
        stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        selector = selector.merged()
        layer, within = np.divmod(selector.col, rows * cols)
        i, k = np.divmod(within, cols)
        row = self.broadcast(a.shape[:-2], stack, layer) * rows + i
        first = self.broadcast(b.shape[:-2], stack, layer) * inner * cols + k
        if on_left:
            line, j = np.divmod(entries.row, inner)
            yield other, self._contract(selector, row, first, entries, line, j * cols)
        else:
            j = entries.row // cols % inner
            yield (
                other,
                self._contract(selector, first, row * inner, entries, entries.row - j * cols, j),
            )

    def _contract(
        self, selector: Tensor, key: Array, base: Array, entries: Tensor, line: Array, step: Array
    ) -> Tensor:
        """Pair each item with the factor's entries on its line; the pair selects base + step."""
        lines = int(max(key.max(initial=0), line.max(initial=0))) + 1
        if np.bincount(line, minlength=lines)[key].sum() <= LISTED_PRODUCTS:
            left, right = matches(key, line)
            return self._times(selector[left], entries[right], base[left] + step[right])
        (row, base, term), left = _distinct(selector.row, base, selector.term)
        (step, factor_term), right = _distinct(step, entries.term)
        product = (
            sp.csr_array((selector.value, (left, key)), shape=(len(row), lines))
            @ sp.csr_array((entries.value, (line, right)), shape=(lines, len(step)))
        ).tocoo()
        left, right = product.coords
        term = self.terms.product(term[left], factor_term[right])
        return Tensor(row[left], base[left] + step[right], term, product.data)


def _distinct(*columns: Array) -> tuple[tuple[Array, ...], Array]:
    """The distinct combinations, and which of them each position holds."""
    sizes = [int(column.max()) + 1 for column in columns]
    keys, which = np.unique(np.ravel_multi_index(columns, sizes), return_inverse=True)
    return np.unravel_index(keys, sizes), which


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
    cp.cumsum: AffineRules.probed,
}
PRODUCTS = (binary_operators.MulExpression, kron.kron, conv.conv, conv.convolve)


def has_rule(atom: cp.Expression) -> bool:
    return any(kind in RULES for kind in type(atom).__mro__)


def rewritten(atom: cp.Expression) -> cp.Expression | None:
    """A quotient, or a whole power of an expression without variables, as products."""
    if isinstance(atom, binary_operators.DivExpression):
        top, bottom = atom.args
        while isinstance(bottom, promote.Promote):
            (bottom,) = bottom.args
        return cp.multiply(top, Reciprocal(bottom))
    is_power = isinstance(atom, cp.atoms.elementwise.power.Power)
    if is_power and atom.is_constant() and atom.p_used in range(1, 9):
        return reduce(cp.multiply, [atom.args[0]] * int(atom.p_used))
    return None


class Reciprocal(binary_operators.DivExpression):
    """1 / x, which is evaluated and not rewritten."""

    def __init__(self, x: cp.Expression) -> None:
        super().__init__(cp.Constant(1.0), x)

    def name(self) -> str:
        return f"1 / ({self.args[1].name()})"
