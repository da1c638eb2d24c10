"""The real columns behind each CVXPY variable, given its symmetry, pattern and field."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.expressions.leaf import Leaf

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.validation import require_entries


@dataclass(frozen=True)
class ColumnMap:
    """The columns behind the real or the imaginary part of a variable.

    Entry e of the variable gains `weight[e]·x[column[e]]`. A zero weight marks a fixed zero.
    """

    column: Array
    weight: Array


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


def independent_entries(expr: cp.Expression, imaginary: bool) -> IndependentEntries:
    """Number the independent entries of one part of an expression, by its attributes if any.

    Those of a callback do not count, since nothing checks its values against them.
    """
    require_entries(expr.size, "entries of one array")
    entry = np.arange(expr.size)
    is_declared = isinstance(expr, Leaf) and not isinstance(expr, cp.CallbackParam)
    if is_declared and expr.size:
        attributes = expr.attributes
        is_hermitian = any(attributes[name] for name in ("hermitian", "PSD", "NSD"))
        if is_hermitian or attributes["symmetric"]:
            return mirrored_entries(expr.shape, skew=is_hermitian and imaginary)
        if attributes["diag"]:
            entry = entry.reshape(expr.shape).diagonal(axis1=-2, axis2=-1).ravel()
        elif expr.sparse_idx is not None:
            entry = np.sort(np.ravel_multi_index(expr.sparse_idx, expr.shape))
    return IndependentEntries(entry, np.arange(len(entry)), np.ones(len(entry)), len(entry))


def mirrored_entries(shape: tuple[int, ...], skew: bool) -> IndependentEntries:
    """Number the upper triangles of a stack of symmetric or skew matrices."""
    upper = np.broadcast_to(np.triu(np.ones(shape[-2:], bool), k=1 if skew else 0), shape)
    lower = upper.swapaxes(-1, -2)
    number = upper.cumsum().reshape(shape) - 1
    number = np.where(upper, number, number.swapaxes(-1, -2)).ravel()
    entry = np.flatnonzero(upper | lower)
    sign = np.where(upper.ravel()[entry], 1.0, -1.0) if skew else np.ones(len(entry))
    return IndependentEntries(entry, number[entry], sign, int(upper.sum()))


class Columns:
    """The columns of a cone program.

    Column 0 is the constant. Variables get theirs in the order in which they appear.
    """

    def __init__(self) -> None:
        self.count = 1
        self.parts: dict[cp.Variable, list[ColumnMap]] = {}

    def of(self, variable: cp.Variable) -> list[ColumnMap]:
        """Return the columns of the variable's parts, and number them if it is new."""
        if variable not in self.parts:
            self.parts[variable] = []
            if not variable.is_imag():
                self._add_part(variable, imaginary=False)
            if variable.is_complex():
                self._add_part(variable, imaginary=True)
        return self.parts[variable]

    def _add_part(self, variable: cp.Variable, imaginary: bool) -> None:
        entries = independent_entries(variable, imaginary)
        if entries.count:
            column = np.full(variable.size, self.count)
            column[entries.entry] += entries.number
            weight = np.zeros(variable.size)
            weight[entries.entry] = entries.sign
            self.parts[variable].append(ColumnMap(column, 1j * weight if imaginary else weight))
            self.count += entries.count

    def select(self, variable: cp.Variable, selector: Tensor) -> Tensor:
        """Return the coefficients in the columns of what a selector asks of a variable."""
        entry = selector.col
        parts = self.of(variable)
        return Tensor.joined(
            [selector.scaled(p.weight[entry]).moved(col=p.column[entry]) for p in parts]
        )

    def value(self, variable: cp.Variable, x: Array) -> Array:
        """Return the variable's values for a batch of column vectors."""
        total = np.zeros((len(x), variable.size), complex if variable.is_complex() else float)
        for part in self.of(variable):
            total += x.take(part.column, axis=1) * part.weight
        return total.reshape(len(x), *variable.shape)
