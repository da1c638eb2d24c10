"""The rows that each kind of constraint becomes, and the cones that they lie in."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, NonNeg, Zero

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.validation import BYTES_PER_ROW, require_dense_cone, require_entries

from . import curved
from .audit import TranslationError
from .curved import CURVED, CurvedBlocks, LogDetCone, Triple
from .extractor import part_weights, selecting
from .program import Block, Program, coordinates
from .variables import Columns


def cone_entries(constraint: SOC) -> Array:
    """Return for each cone of the constraint the entries of its second argument."""
    bound, X = constraint.args
    if X.ndim > 2:
        raise TranslationError(
            f"The cones of {brief(constraint)} are ambiguous, as its second argument has {X.ndim} "
            "axes. Reshape that to a matrix, or use cp.norm with an axis."
        )
    entries = np.arange(X.size).reshape(X.shape)
    by_cone = entries.T if constraint.axis == 0 else entries
    return by_cone.reshape(bound.size, X.size // bound.size)


def row_count(constraint: cp.Constraint, pattern: Pattern | None = None) -> int:
    """Return the number of rows that a constraint takes."""
    if isinstance(constraint, SOC):
        bound, X = constraint.args
        return bound.size + len(part_weights(X)) * X.size
    if isinstance(constraint, LogDetCone):
        return curved.determinant_cone(constraint).size
    if isinstance(constraint, CURVED):
        return 3 * curved.cone_count(constraint)
    expr = constraint.expr
    if pattern is not None:
        return pattern.coordinate_count(expr.is_complex())
    if isinstance(constraint, PSD) and expr.size:
        n = expr.shape[-1]
        return expr.size if expr.is_complex() else expr.size // n * (n + 1) // 2
    return len(part_weights(expr)) * expr.size


class RowWriter:
    """The rows of a cone program, as they are collected.

    `coefficients` gives those of what a selector asks of an expression.
    """

    def __init__(self, coefficients: Callable[[cp.Expression, Tensor], Tensor]) -> None:
        self._coefficients = coefficients
        self.pieces: list[Tensor] = []
        self._zero: list[Array] = [np.zeros(0, int)]
        self._nonneg: list[Array] = [np.zeros(0, int)]
        self._soc: list[Block] = []
        self._psd: list[Block] = []
        self._curved: list[CurvedBlocks] = []
        self._size = 0

    def reserved(self, constraint: cp.Constraint, pattern: Pattern | None) -> slice:
        """Return the next rows, as many as the constraint takes."""
        if pattern is None and isinstance(constraint, PSD):
            require_dense_cone(constraint.expr)
        start, self._size = self._size, self._size + row_count(constraint, pattern)
        require_entries(self._size, "rows", BYTES_PER_ROW)
        return slice(start, self._size)

    def write(self, constraint: cp.Constraint, rows: Array, pattern: Pattern | None) -> None:
        """Fill the rows of a constraint that is no exponential or power constraint."""
        if isinstance(constraint, SOC):
            self._add_second_order(constraint, rows)
        elif isinstance(constraint, PSD):
            self._add_semidefinite(constraint.expr, rows, pattern)
        elif isinstance(constraint, LogDetCone):
            self._add_determinant(constraint, rows)
        else:
            self._add_linear(constraint, rows)

    def write_triple(self, triple: Triple, rows: Array) -> None:
        """Fill the rows of exponential or power cones, with a line of them for each cone."""
        for arg, own in zip(triple.args, rows.T, strict=True):
            entries = np.arange(arg.size).reshape(arg.shape).ravel(order="F")
            self._emit(arg, selecting(entries).moved(row=own))
        self._curved.append(CurvedBlocks(triple.cone, rows))

    def program(self, objective: Tensor, columns: Columns, completes: bool) -> Program:
        """Return the cone program of all rows, with the objective behind them."""
        tensor = Tensor.joined([*self.pieces, objective.moved(row=objective.row + self._size)])
        self.pieces.clear()
        cones = np.concatenate(self._zero), np.concatenate(self._nonneg), self._soc, self._psd
        grouped = curved.grouped(self._curved)
        return Program(columns.settled(tensor), self._size, *cones, completes, grouped)

    def _emit(self, expr: cp.Expression, selector: Tensor) -> None:
        self.pieces.append(self._coefficients(expr, selector))

    def _add_linear(self, constraint: cp.Constraint, rows: Array) -> None:
        """Add an equation or an inequality; CVXPY keeps all but `NonNeg` as `expr` ≤ 0."""
        expr = constraint.expr
        sign = 1.0 if isinstance(constraint, NonNeg) else -1.0
        for weight, own in zip(part_weights(expr), rows.reshape(-1, expr.size), strict=True):
            self._emit(expr, selecting(np.arange(expr.size), sign * weight).moved(row=own))
        same_kind = self._zero if isinstance(constraint, Equality | Zero) else self._nonneg
        same_kind.append(rows)

    def _add_second_order(self, constraint: SOC, rows: Array) -> None:
        """Add each cone as its bound, then its real parts, then any imaginary parts."""
        bound, X = constraint.args
        entries = cone_entries(constraint)
        values = part_weights(X)
        rows = rows.reshape(bound.size, -1)
        self._emit(bound, selecting(np.arange(bound.size)).moved(row=rows[:, 0]))
        for value, own in zip(values, np.split(rows[:, 1:], len(values), axis=1), strict=True):
            self._emit(X, selecting(entries.ravel(), value).moved(row=own.ravel()))
        if X.size:
            self._soc += [Block(own) for own in rows]
        else:  # nothing is left of the cones but the signs of their bounds
            self._nonneg.append(rows.ravel())

    def _add_determinant(self, constraint: LogDetCone, rows: Array) -> None:
        *numbers, W = constraint.args
        for number, own in zip(numbers, rows[:2, None], strict=True):
            self._emit(number, selecting(np.zeros(1, int)).moved(row=own))
        self._emit_matrices(W, rows[2:], None)
        self._curved.append(CurvedBlocks(curved.determinant_cone(constraint), rows[None]))

    def _add_semidefinite(self, expr: cp.Expression, rows: Array, pattern: Pattern | None) -> None:
        self._emit_matrices(expr, rows, pattern)
        n, is_complex = expr.shape[-1], expr.is_complex()
        by_matrix = rows.reshape(expr.size // n**2, -1)
        self._psd += [Block(own, n, is_complex, pattern) for own in by_matrix]

    def _emit_matrices(self, expr: cp.Expression, rows: Array, pattern: Pattern | None) -> None:
        """Add the svec of each matrix. Only the Hermitian part is constrained, as in CVXPY."""
        n, is_complex = expr.shape[-1], expr.is_complex()
        entries = coordinates(n, is_complex, pattern)
        layers = np.arange(expr.size // n**2)[:, None] * n**2  # where each matrix of a stack starts
        value = 0.5 / entries.weight * (np.where(entries.imaginary, -1j, 1) if is_complex else 1)
        value = np.tile(value, len(layers))
        upper = (layers + entries.i * n + entries.j).ravel()
        lower = (layers + entries.j * n + entries.i).ravel()
        no_term = np.zeros_like(rows)
        if isinstance(expr, cp.Variable) and (expr.is_psd() or expr.is_nsd()):
            selector = Tensor(rows, upper, no_term, 2 * value)
        else:
            above = Tensor(rows, upper, no_term, value)
            below = Tensor(rows, lower, no_term, value.conj())
            selector = Tensor.joined([above, below])
        self._emit(expr, selector)
