"""The two ways to read a cone program as a standard form, each beside its inverse.

In the primal reading the cone rows are the variable X, and other rows are equations. In the dual
reading the program's variables are the multipliers λ, and its cone rows are the slack Z.
"""

from abc import ABC, abstractmethod

import numpy as np

from cvxpy_tv.conic.arrays import Array, positions, sums
from cvxpy_tv.conic.form import Coefficients
from cvxpy_tv.conic.layout import Blocks
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.extractor import CANCELLED, CONSTANT
from cvxpy_tv.modeling.compile.program import Program
from cvxpy_tv.modeling.compile.terms import Terms
from cvxpy_tv.modeling.indexing import matches

from .presolve import variable_entries

# Solving x ≥ −bound for x would cost the digits of a bound this large.
LARGEST_SHIFT = 1e4


class Reading(ABC):
    """`x` and `y` take batches of θ and of the standard form's X, λ and Z, in the user's units."""

    coefficients: Coefficients

    def __init__(self, program: Program, columns: int) -> None:
        self.program, self.columns, self.cone_rows = program, columns, program.cone_rows
        self.used = np.flatnonzero(np.bincount(program.tensor.col, minlength=1)[1:]) + 1

    def _assemble(self, tensor: Tensor, m: int, free: int, dual: bool) -> None:
        """`tensor` marks the objective by row −1 and constants by column −1."""
        program = self.program
        soc = tuple(len(block.rows) for block in program.soc)
        psd = tuple((block.order, block.hermitian) for block in program.psd)
        # The algebra needs a row and a column; an empty one of each changes nothing.
        self.free = free = free if free or len(self.cone_rows) else 1
        blocks, m = Blocks(free, len(program.nonneg), soc, psd), max(m, 1)
        tensor = tensor.moved(tensor.row % (m + 1), tensor.col % (blocks.size + 1))
        self.coefficients = Coefficients(tensor, m, blocks, dual)

    @abstractmethod
    def x(self, theta: Array, X: Array, multipliers: Array) -> Array: ...

    @abstractmethod
    def y(self, theta: Array, X: Array, multipliers: Array, Z: Array) -> Array: ...

    @abstractmethod
    def slack_ranks(self, ranks: Array, orders: Array) -> Array:
        """The rank of each cone's rows, from the rank of X there."""


class DualReading(Reading):
    def __init__(self, program: Program, columns: int) -> None:
        super().__init__(program, columns)
        self.rows = np.concatenate((program.zero, self.cone_rows))
        tensor = program.tensor
        row, col = positions(columns, self.used)[tensor.col], positions(program.size + 1, self.rows)
        signed = tensor.scaled(np.where(tensor.col == CONSTANT, 1.0, -1.0))
        self._assemble(signed.moved(row, col[tensor.row]), len(self.used), len(program.zero), True)

    def x(self, theta: Array, X: Array, multipliers: Array) -> Array:
        x = np.zeros((len(theta), self.columns))
        x[:, self.used] = multipliers[:, : len(self.used)]
        return x

    def y(self, theta: Array, X: Array, multipliers: Array, Z: Array) -> Array:
        y = np.zeros((len(theta), self.program.size))
        y[:, self.rows] = X[:, : len(self.rows)]
        return y

    def slack_ranks(self, ranks: Array, orders: Array) -> Array:
        return orders - ranks


class PrimalReading(Reading):
    """A *pivot* is a row g·xⱼ + h that defines xⱼ: by its entry of X, or by being zero."""

    def __init__(self, program: Program, columns: int, terms: Terms, pivots: Tensor) -> None:
        super().__init__(program, columns)
        self.pivots, tensor, size = pivots, program.tensor, program.size + 1
        pivot_of_row, pivot_of_col = positions(size, pivots.row), positions(columns, pivots.col)
        self.unsolved = self.used[pivot_of_col[self.used] < 0]
        rows = np.concatenate((program.zero, self.cone_rows))
        self.equations = rows[pivot_of_row[rows] < 0]
        slot = positions(size, self.cone_rows, len(self.unsolved))
        self.slots = slot[pivots.row]
        constants = tensor[(tensor.col == CONSTANT) & (pivot_of_row[tensor.row] >= 0)]
        own = pivot_of_row[constants.row]
        self.shifts = constants.scaled(-1 / pivots.value[own]).moved(row=pivots.col[own])

        rest = tensor[pivot_of_row[tensor.row] < 0]
        target, gain = positions(columns, self.unsolved), np.ones(columns)
        target[pivots.col], gain[pivots.col] = self.slots, (self.slots >= 0) / pivots.value
        pieces = [rest.scaled(gain[rest.col]).moved(col=target[rest.col])[gain[rest.col] != 0]]
        if len(self.shifts):
            pieces.append(self._shifted(rest, terms))
        slacks = self.equations[slot[self.equations] >= 0]
        pieces.append(Tensor(slacks, slot[slacks], 0 * slacks, -np.ones(len(slacks))))
        form = Tensor.joined(pieces)
        form = form.scaled(np.where((form.row < program.size) & (form.col >= 0), -1.0, 1.0))
        form = form.moved(row=positions(size, self.equations)[form.row])
        self._assemble(form, len(self.equations), len(self.unsolved), False)

    def _shifted(self, rest: Tensor, terms: Terms) -> Tensor:
        """What the pivots' constants add to the other rows."""
        left, right = matches(rest.col, self.shifts.row)
        own, shift = rest[left], self.shifts[right]
        term = terms.product(own.term, shift.term)
        added = Tensor(own.row, 0 * own.col, term, own.value * shift.value).merged(CANCELLED)
        return added.moved(col=added.col - 1)

    def x(self, theta: Array, X: Array, multipliers: Array) -> Array:
        x = self.shifts.apply(theta, np.ones((len(theta), 1)), self.columns)
        x[:, self.unsolved] = X[:, : len(self.unsolved)]
        x[:, self.pivots.col] += X[:, self.slots] * ((self.slots >= 0) / self.pivots.value)
        return x

    def y(self, theta: Array, X: Array, multipliers: Array, Z: Array) -> Array:
        y = np.zeros((len(theta), self.program.size + 1))
        y[:, self.equations] = -multipliers[:, : len(self.equations)]
        y[:, self.cone_rows] = Z[:, self.free :]
        if len(pins := self.pivots[self.slots < 0]):
            y[:, -1] = -1  # the objective's row, so that the product is Gᵀy − c
            tensor = self.program.tensor
            excess = tensor[np.isin(tensor.col, pins.col)].T.apply(theta, y, self.columns)
            y[:, pins.row] = -excess[:, pins.col] / pins.value
        return y[:, :-1]

    def slack_ranks(self, ranks: Array, orders: Array) -> Array:
        return ranks


def find_pivots(program: Program) -> Tensor:
    """For each variable, the best row that holds it alone: in a matrix first, an equation last."""
    tensor = program.tensor
    priority = np.zeros(program.size)
    for block in program.soc:
        priority[block.rows] = 1
    constants = tensor[tensor.col == CONSTANT]
    shift = sums(constants.row, np.abs(constants.value), program.size + 1)
    priority[program.nonneg], priority[program.zero] = 2 + (shift[program.nonneg] > 0), 4
    entries = variable_entries(program, 1)
    rank = priority[entries.row]
    entries = entries[(rank != 3) | (shift[entries.row] <= LARGEST_SHIFT * abs(entries.value))]
    entries = entries[priority[entries.row].argsort(kind="stable")[::-1]]
    best = positions(tensor.col.max(initial=0) + 1, entries.col)  # the last assignment stays
    return entries[best[best >= 0]]


def read(program: Program, columns: int, terms: Terms) -> Reading:
    """The reading with fewer equations and free variables."""
    pivots = find_pivots(program)
    # Both readings carry the variables and the equations; a pivot spares the primal one a variable
    # and a row, and each cone row costs it an equation.
    if len(program.cone_rows) > 2 * len(pivots):
        return DualReading(program, columns)
    return PrimalReading(program, columns, terms, pivots)
