"""The real columns behind each CVXPY variable, given its symmetry, pattern and field."""

import math
from dataclasses import dataclass
from functools import lru_cache

import cvxpy as cp
import numpy as np
from cvxpy.expressions.leaf import Leaf

from cvxpy_tv.conic.arrays import Array, Matrix
from cvxpy_tv.conic.cones.pattern import PATTERN_SHARE, Pattern
from cvxpy_tv.conic.cones.triangle import CACHED_ORDER
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.indexing import located, sorted_set
from cvxpy_tv.modeling.sparse_values import assembled
from cvxpy_tv.modeling.validation import require_dense_cone, require_entries

# Provisional columns are numbered from here on, beyond all real ones.
PROVISIONAL = 2**32


@dataclass(frozen=True)
class ColumnMap:
    """The columns behind the real or the imaginary part of a variable.

    Entry e of the variable gains `weight[e]·x[column[e]]`. A zero weight marks a fixed zero. If
    only some `entries` have columns, they are listed in order, and e is the position among them.
    """

    column: Array
    weight: Array
    entries: Array | None = None

    def select(self, selector: Tensor) -> Tensor:
        at = selector.col
        if self.entries is not None:
            at = located(at, self.entries)
            selector, at = selector[at >= 0], at[at >= 0]
        return selector.scaled(self.weight[at]).moved(col=self.column[at])


@dataclass(frozen=True)
class IndependentEntries:
    """The real or the imaginary part of an array, in `count` independent numbers.

    Entry `entry[k]` is `sign[k]` times the number `number[k]`. All other entries are zero.
    """

    entry: Array
    number: Array
    sign: Array
    count: int

    def representatives(self) -> Array | slice:
        """Return for each number the first entry that equals it."""
        if self.count == len(self.entry) and self.count and self.entry[-1] == self.count - 1:
            return slice(self.count)
        first = np.zeros(self.count, int)
        first[self.number[::-1]] = self.entry[::-1]
        return first


def is_declared(expr: cp.Expression) -> bool:
    """Tell whether the attributes of an expression hold. Nothing checks those of a callback."""
    return isinstance(expr, Leaf) and not isinstance(expr, cp.CallbackParam) and expr.size > 0


def declared_entries(expr: cp.Expression) -> Array | None:
    """Return the entries that a diagonal or sparse leaf may fill, and None for anything else."""
    if not is_declared(expr):
        return None
    if expr.attributes["diag"]:
        n = expr.shape[-1]
        row = np.arange(expr.size // n)
        return row * n + row % n
    if expr.sparse_idx is not None:
        return np.sort(np.ravel_multi_index(expr.sparse_idx, expr.shape))
    return None


def independent_entries(expr: cp.Expression, imaginary: bool) -> IndependentEntries:
    """Number the independent entries of one part of an expression, by its attributes if any."""
    if (entry := declared_entries(expr)) is None:
        require_entries(expr.size, "entries of one array")
        if is_declared(expr):
            is_hermitian = any(expr.attributes[name] for name in ("hermitian", "PSD", "NSD"))
            if is_hermitian or expr.attributes["symmetric"]:
                return mirrored_entries(expr.shape, skew=is_hermitian and imaginary)
        entry = np.arange(expr.size)
    return IndependentEntries(entry, np.arange(len(entry)), np.ones(len(entry)), len(entry))


def mirrored_entries(shape: tuple[int, ...], skew: bool) -> IndependentEntries:
    """Number the upper triangles of a stack of symmetric or skew matrices."""
    is_small = math.prod(shape) <= CACHED_ORDER**2
    return (_cached_mirrored if is_small else _mirrored)(shape, skew)


def _mirrored(shape: tuple[int, ...], skew: bool) -> IndependentEntries:
    upper = np.broadcast_to(np.triu(np.ones(shape[-2:], bool), k=1 if skew else 0), shape)
    lower = upper.swapaxes(-1, -2)
    number = upper.cumsum().reshape(shape) - 1
    number = np.where(upper, number, number.swapaxes(-1, -2)).ravel()
    entry = np.flatnonzero(upper | lower)
    sign = np.where(upper.ravel()[entry], 1.0, -1.0) if skew else np.ones(len(entry))
    return IndependentEntries(entry, number[entry], sign, int(upper.sum()))


_cached_mirrored = lru_cache(maxsize=16)(_mirrored)


@dataclass(frozen=True)
class ProvisionalColumns:
    """The columns of a symmetric or Hermitian variable while it is unknown which are needed.

    Entry (i, j), i ≤ j, has its real part in column `start + i·n + j`, and its imaginary part n²
    columns later.
    """

    start: int
    n: int
    hermitian: bool

    @property
    def stop(self) -> int:
        return self.start + 2 * self.n**2

    def select(self, selector: Tensor) -> Tensor:
        i, j = np.divmod(selector.col, self.n)
        real = selector.moved(col=self.start + np.minimum(i, j) * self.n + np.maximum(i, j))
        if not self.hermitian:
            return real
        imaginary = real.scaled(1j * np.sign(j - i)).moved(col=real.col + self.n**2)
        return Tensor.joined([real, imaginary[i != j]])

    def owns(self, columns: Array) -> Array:
        return (columns >= self.start) & (columns < self.stop)

    def meaning(self, columns: Array) -> tuple[Array, Array]:
        """Return for each of its columns the part, which is 1 if imaginary, and the entry."""
        return np.divmod(columns - self.start, self.n**2)


class Columns:
    """The columns of a cone program.

    Column 0 is the constant. Variables get theirs in the order in which they appear, except those
    that may need them only on a pattern. These have `provisional` ones until they are settled.
    """

    def __init__(self) -> None:
        self.count = 1
        self.parts: dict[cp.Variable, list[ColumnMap]] = {}
        self._spans: dict[cp.Variable, range] = {}
        self.provisional: dict[cp.Variable, ProvisionalColumns] = {}

    def postpone(self, variable: cp.Variable) -> None:
        """Give a symmetric or Hermitian variable provisional columns."""
        start = max((own.stop for own in self.provisional.values()), default=PROVISIONAL)
        n = variable.shape[0]
        self.provisional[variable] = ProvisionalColumns(start, n, variable.is_complex())

    def is_open(self, variable: cp.Variable) -> bool:
        """Tell whether a variable has no columns yet but provisional ones."""
        return variable in self.provisional and variable not in self.parts

    def of(self, variable: cp.Variable) -> list[ColumnMap]:
        """Return the columns of the variable's parts, and number them all if it is new."""
        if variable not in self.parts:
            if variable in self.provisional:
                require_dense_cone(variable)
            self.parts[variable] = []
            start = self.count
            if not variable.is_imag():
                self._add_part(variable, imaginary=False)
            if variable.is_complex():
                self._add_part(variable, imaginary=True)
            self._spans[variable] = range(start, self.count)
        return self.parts[variable]

    def span(self, variable: cp.Variable) -> range:
        """Return all columns of a variable that has no pattern, and number them if it is new."""
        self.of(variable)
        return self._spans[variable]

    def _add_part(self, variable: cp.Variable, imaginary: bool) -> None:
        entries = independent_entries(variable, imaginary)
        if not entries.count:
            return
        column, weight = self.count + entries.number, entries.sign
        listed = None if len(column) == variable.size else entries.entry
        if listed is not None and 2 * len(column) > variable.size:  # a full table is quicker
            column, weight = np.full(variable.size, self.count), np.zeros(variable.size)
            column[listed] += entries.number
            weight[listed] = entries.sign
            listed = None
        self.parts[variable].append(ColumnMap(column, 1j * weight if imaginary else weight, listed))
        self.count += entries.count

    def restrict(self, variable: cp.Variable, pattern: Pattern, hermitian: bool) -> None:
        """Number the columns of a variable on a pattern only. It is real unless `hermitian`."""
        self.parts[variable] = []
        for imaginary in (False, True) if hermitian else (False,):
            kept = pattern.i < pattern.j if imaginary else slice(None)
            i, j = pattern.i[kept], pattern.j[kept]
            number = np.arange(len(i))
            mirrored = number[i < j]
            entries = np.concatenate((i * pattern.n + j, (j * pattern.n + i)[mirrored]))
            order = entries.argsort()
            column = self.count + np.concatenate((number, mirrored))[order]
            weight = np.where(order < len(i), 1j, -1j) if imaginary else np.ones(len(order))
            self.parts[variable].append(ColumnMap(column, weight, entries[order]))
            self.count += len(i)

    def touched(self, variable: cp.Variable, columns: Array) -> tuple[Array, bool]:
        """Return the variable's entries among provisional columns, and if any is imaginary."""
        own = self.provisional[variable]
        parts, entries = own.meaning(columns[own.owns(columns)])
        return sorted_set(entries), bool(parts.any())

    def settled(self, tensor: Tensor) -> Tensor:
        """Return a tensor with real columns for provisional ones. Open variables get all theirs."""
        if tensor.col.max(initial=0) < PROVISIONAL:
            return tensor
        col = tensor.col.copy()
        for variable, own in self.provisional.items():
            items = np.flatnonzero(own.owns(tensor.col))
            parts, entries = own.meaning(col[items])
            for k, part in enumerate(self.of(variable)):
                at = entries[parts == k]
                at = at if part.entries is None else located(at, part.entries)
                col[items[parts == k]] = part.column[at]
        return tensor.moved(col=col).merged()

    def select(self, variable: cp.Variable, selector: Tensor) -> Tensor:
        """Return the coefficients in the columns of what a selector asks of a variable."""
        if self.is_open(variable) and not asks_for_many(selector, variable.size):
            return self.provisional[variable].select(selector)
        return Tensor.joined([part.select(selector) for part in self.of(variable)])

    def value(self, variable: cp.Variable, x: Array) -> Array:
        """Return the variable's values for a batch of column vectors; zero where it has none."""
        total = np.zeros((len(x), variable.size), complex if variable.is_complex() else float)
        for part in self.of(variable):
            where = slice(None) if part.entries is None else part.entries
            total[:, where] += x.take(part.column, axis=1) * part.weight
        return total.reshape(len(x), *variable.shape)

    def entries(self, variable: cp.Variable, x: Array, entries: Array) -> Array:
        """Return some entries of the values of a sparse variable, as `value` would."""
        total = np.zeros((len(x), len(entries)), complex if variable.is_complex() else float)
        for part in self.of(variable):
            assert part.entries is not None
            at = located(entries, part.entries)
            total[:, at >= 0] += x[:, part.column[at[at >= 0]]] * part.weight[at[at >= 0]]
        return total

    def filled(self, variable: cp.Variable, x: Array) -> Array:
        """Return for a batch the entries of a variable that have columns, or all of them."""
        if not self.is_sparse(variable):
            return self.value(variable, x)
        listed = self.of(variable)[0].entries
        assert listed is not None
        return self.entries(variable, x, listed)

    def is_sparse(self, variable: cp.Variable) -> bool:
        """Tell whether few entries of a variable have columns."""
        parts = self.of(variable)
        return bool(parts) and all(part.entries is not None for part in parts)

    def sparse_value(self, variable: cp.Variable, x: Array) -> Matrix:
        """Return the value of a sparse variable for one column vector, sparse if it is large."""
        pieces: list = [(p.entries, x[p.column] * p.weight) for p in self.of(variable)]
        return assembled(pieces, variable.shape)


def asks_for_many(selector: Tensor, size: int) -> bool:
    """Tell whether a selector alone touches too many of `size` entries for a pattern."""
    if len(selector) <= PATTERN_SHARE * size:
        return False
    is_touched = np.zeros(size, bool)
    is_touched[selector.col] = True
    return bool(np.count_nonzero(is_touched) > PATTERN_SHARE * size)
