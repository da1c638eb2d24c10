"""The real columns behind each CVXPY variable, given its symmetry, pattern and field."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.tensor import Tensor


@dataclass(frozen=True)
class ColumnMap:
    """The columns behind the real or the imaginary part of a variable.

    Entry e of the variable gains `weight[e]·x[column[e]]`. A zero weight marks a fixed zero.
    """

    column: Array
    weight: Array


def is_mirrored(variable: cp.Variable) -> bool:
    """Tell whether the entries below the diagonal follow from those above it."""
    return any(variable.attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD"))


def numbering(variable: cp.Variable, imaginary: bool) -> tuple[Array, Array]:
    """Number the independent entries of the real or imaginary part from zero; give their signs."""
    shape = variable.shape
    if is_mirrored(variable):
        n = shape[-1]
        upper = np.triu(np.ones((n, n), bool), k=1 if imaginary else 0)
        number = upper.cumsum().reshape(n, n) - 1
        sign = upper - 1.0 * upper.T if imaginary else np.ones((n, n))
        layers = np.arange(variable.size // n**2)[:, None, None]
        number = np.where(upper, number, number.T).clip(0) + layers * np.count_nonzero(upper)
        return number.ravel(), np.broadcast_to(sign, number.shape).ravel()
    present = np.ones(shape, bool)
    if variable.attributes["diag"]:
        present = np.eye(shape[0], dtype=bool)
    elif variable.sparse_idx is not None:
        present = np.zeros(shape, bool)
        present[variable.sparse_idx] = True
    return (present.cumsum() - 1).clip(0), present.ravel().astype(float)


class Columns:
    """The columns of a cone program.

    Column 0 is the constant. Variables get theirs in the order in which they appear.
    """

    def __init__(self) -> None:
        self.count = 1
        self.parts: dict[int, list[ColumnMap]] = {}

    def of(self, variable: cp.Variable) -> list[ColumnMap]:
        """Return the columns of the variable's parts, and number them if it is new."""
        if variable.id not in self.parts:
            self.parts[variable.id] = []
            if not variable.is_imag():
                self._add_part(variable, imaginary=False)
            if variable.is_complex():
                self._add_part(variable, imaginary=True)
        return self.parts[variable.id]

    def _add_part(self, variable: cp.Variable, imaginary: bool) -> None:
        number, sign = numbering(variable, imaginary)
        if sign.any():
            weight = 1j * sign if imaginary else sign
            self.parts[variable.id].append(ColumnMap(number + self.count, weight))
            self.count += int(number.max()) + 1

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
        for part in self.parts[variable.id]:
            total += x[:, part.column] * part.weight
        return total.reshape(len(x), *variable.shape)
