"""The two ways to read a cone program as a standard form, each beside its inverse.

In the primal reading the cone rows are the variable X, and other rows are equations. In the dual
reading the program's variables are the multipliers λ, and its cone rows are the slack Z.
"""

from abc import abstractmethod
from dataclasses import replace
from enum import IntEnum

import numpy as np

from cvxpy_tv.conic.arrays import Array, positions, sums
from cvxpy_tv.conic.coefficients import Coefficients
from cvxpy_tv.conic.layout import Blocks, svec_size
from cvxpy_tv.conic.reduction import Reduction, Solution, Weights
from cvxpy_tv.conic.tensor import Tensor, joins
from cvxpy_tv.modeling.compile.extractor import CONSTANT
from cvxpy_tv.modeling.compile.program import Program
from cvxpy_tv.modeling.compile.rounding import CANCELLED
from cvxpy_tv.modeling.compile.terms import Terms
from cvxpy_tv.modeling.indexing import matches

from .presolve import variable_entries
from .slacks import SlacksAsColumns

# Solving x ≥ −bound for x would cost the digits of a bound this large.
LARGEST_SHIFT = 1e4


class Reading(Reduction):
    """The reduction of a cone program to the `coefficients` of a standard form."""

    coefficients: Coefficients

    def __init__(self, columns: int) -> None:
        self.columns = columns

    def _take(self, program: Program) -> None:
        self.program, self.cone_rows = program, program.cone_rows
        self.used = np.flatnonzero(np.bincount(program.tensor.col, minlength=1)[1:]) + 1

    def _assemble(self, tensor: Tensor, m: int, free: int, dual: bool) -> Coefficients:
        """Set `coefficients`; in `tensor` the objective is row −1, and constants column −1."""
        program = self.program
        soc = tuple(len(block.rows) for block in program.soc)
        psd = tuple((block.order, block.hermitian) for block in program.psd)
        curved = tuple(each.cone for each in program.curved)
        # The algebra needs a row and a column; an empty one of each changes nothing.
        m = max(m, 1)
        self.free = free if len(self.cone_rows) else max(free, 1)
        patterns = {k: block.pattern for k, block in enumerate(program.psd) if block.pattern}
        rotated = tuple(k for k, block in enumerate(program.soc) if block.is_rotated)
        blocks = Blocks(self.free, len(program.nonneg), soc, psd, patterns, curved, rotated)
        tensor = tensor.moved(tensor.row % (m + 1), tensor.col % (blocks.size + 1))
        self.coefficients = Coefficients(tensor, m, blocks, dual)
        return self.coefficients

    def invert(self, solution: Solution) -> Solution:
        columns = self._columns(solution)
        columns[:, CONSTANT] = solution.theta[:, 0]
        rows = self._multipliers(solution) if solution.with_duals else solution.y
        return replace(solution, x=columns, y=rows)

    @abstractmethod
    def _columns(self, solution: Solution) -> Array:
        """Return the columns of the cone program."""

    @abstractmethod
    def _multipliers(self, solution: Solution) -> Array:
        """Return the multipliers of the cone program's rows. In a ray the objective has no part."""

    @abstractmethod
    def slack_ranks(self, ranks: Array, orders: Array) -> Array:
        """Return the rank of each cone's rows, from the rank of X there."""


class DualReading(Reading):
    """The reading in which the program's columns are the multipliers λ.

    The rows of a curved cone are the mirror of Z, so that X lies in that cone itself.
    """

    def apply(self, problem: Program) -> Coefficients:
        program, columns = problem, self.columns
        self._take(program)
        self.rows = np.concatenate((program.zero, self.cone_rows))
        tensor, self._mirror = program.tensor, mirror_back(program)
        if self._mirror:
            tensor = joins(self._mirror, tensor, np.add)
        row = positions(columns, self.used)[tensor.col]
        col = positions(program.size + 1, self.rows)[tensor.row]
        signed = tensor.scaled(np.where(tensor.col == CONSTANT, 1.0, -1.0))
        return self._assemble(signed.moved(row, col), len(self.used), len(program.zero), dual=True)

    def _columns(self, solution: Solution) -> Array:
        x = np.zeros((len(solution.y), self.columns))
        x[:, self.used] = solution.y[:, : len(self.used)]
        return x

    def transposed(self, weights: Weights) -> Weights:
        y = np.pad(weights.x[self.used], (0, self.coefficients.m - len(self.used)))
        return Weights(weights.theta, np.zeros(self.coefficients.blocks.size), y)

    def _multipliers(self, solution: Solution) -> Array:
        y = np.zeros((len(solution.x), self.program.size + 1))
        y[:, self.rows] = solution.x[:, : len(self.rows)]
        if self._mirror:
            y = self._mirror.apply(np.ones((len(y), 1)), y, y.shape[1])
        return y[:, :-1]

    def slack_ranks(self, ranks: Array, orders: Array) -> Array:
        return orders - ranks


def mirror_back(program: Program) -> Tensor | None:
    """Return the symmetric map of all rows that takes each curved cone to its dual, if any."""
    if not program.curved:
        return None
    pieces, is_plain = [], np.ones(program.size + 1, bool)
    for each in program.curved:
        own, rows = each.cone.mirror_tensor(back=True), each.rows.ravel()
        pieces.append(own.moved(rows[own.row], rows[own.col]))
        is_plain[rows] = False
    plain = np.flatnonzero(is_plain)
    return Tensor.joined([*pieces, Tensor(plain, plain, 0 * plain, np.ones(len(plain)))])


class PrimalReading(Reading):
    """The reading in which the program's cone rows are the variable X.

    A *pivot* is a row g·xⱼ + h that defines xⱼ, by being an entry of X or by being zero. Columns
    without a pivot are `unsolved`, and become the free entries of X. Rows that are no pivots become
    `equations`. `slots` says where each pivot lies in X, or −1 if it is zero, and `shifts` holds
    each −h / g.
    """

    def __init__(self, columns: int, terms: Terms) -> None:
        super().__init__(columns)
        self._terms = terms

    def apply(self, problem: Program) -> Coefficients:
        program, columns = problem, self.columns
        self._take(program)
        self.pivots = pivots = find_pivots(program)
        tensor, size = program.tensor, program.size + 1
        pivot_of_row = positions(size, pivots.row)
        pivot_of_col = positions(columns, pivots.col)
        self.unsolved = self.used[pivot_of_col[self.used] < 0]
        rows = np.concatenate((program.zero, self.cone_rows))
        self.equations = rows[pivot_of_row[rows] < 0]
        slot = positions(size, self.cone_rows, len(self.unsolved))
        self.slots = slot[pivots.row]
        constants = tensor[(tensor.col == CONSTANT) & (pivot_of_row[tensor.row] >= 0)]
        own = pivot_of_row[constants.row]
        self.shifts = constants.scaled(-1 / pivots.value[own]).moved(row=pivots.col[own])

        # In the other rows, column j becomes gain[j] times entry target[j] of X, plus its shift.
        rest = tensor[pivot_of_row[tensor.row] < 0]
        self.gains = np.where(self.slots >= 0, 1 / pivots.value, 0.0)
        target = positions(columns, self.unsolved)
        target[pivots.col] = self.slots
        gain = np.ones(columns)
        gain[pivots.col] = self.gains
        pieces = [rest.scaled(gain[rest.col]).moved(col=target[rest.col])[gain[rest.col] != 0]]
        if len(self.shifts):
            varying = pieces[0][pieces[0].col >= 0]
            pieces = [varying, self._constants(rest)]
        # A cone row that is no pivot is an equation for its own entry of X.
        slacks = self.equations[slot[self.equations] >= 0]
        pieces.append(Tensor(slacks, slot[slacks], np.zeros_like(slacks), -np.ones(len(slacks))))
        form = Tensor.joined(pieces)
        form = form.scaled(np.where((form.row < program.size) & (form.col >= 0), -1.0, 1.0))
        form = form.moved(row=positions(size, self.equations)[form.row])
        return self._assemble(form, len(self.equations), len(self.unsolved), dual=False)

    def _constants(self, rest: Tensor) -> Tensor:
        """Return the constants of the other rows, with what the pivots' shifts add to them."""
        left, right = matches(rest.col, self.shifts.row)
        own, shift = rest[left], self.shifts[right]
        term = self._terms.product(own.term, shift.term)
        added = Tensor(own.row, np.full(len(own), CONSTANT), term, own.value * shift.value)
        total = Tensor.joined([rest[rest.col == CONSTANT], added]).merged(CANCELLED)
        return total.moved(col=np.full(len(total), -1))

    def _columns(self, solution: Solution) -> Array:
        X = solution.x
        x = self.shifts.apply(solution.theta, np.ones((len(X), 1)), self.columns)
        x[:, self.unsolved] = X[:, : len(self.unsolved)]
        x[:, self.pivots.col] += X[:, self.slots] * self.gains
        return x

    def transposed(self, weights: Weights) -> Weights:
        x, shifts, size = weights.x, self.shifts, self.coefficients.blocks.size
        X = sums(self.slots % size, x[self.pivots.col] * self.gains, size)
        X[: len(self.unsolved)] += x[self.unsolved]
        theta = weights.theta + sums(shifts.term, shifts.value * x[shifts.row], len(weights.theta))
        return Weights(theta, X, np.zeros(self.coefficients.m))

    def _multipliers(self, solution: Solution) -> Array:
        theta, is_ray = solution.theta, solution.is_ray
        y = np.zeros((len(theta), self.program.size + 1))
        y[:, self.equations] = -solution.y[:, : len(self.equations)]
        y[:, self.cone_rows] = self.coefficients.slack(solution)[:, self.free :]
        # An equation that pins a column takes the multiplier that the column's dual equation needs.
        if len(pins := self.pivots[self.slots < 0]):
            y[:, -1] = 0 if is_ray else -1  # the objective's row, so that the product is Gᵀy − c
            tensor = self.program.tensor
            excess = tensor[np.isin(tensor.col, pins.col)].T.apply(theta, y, self.columns)
            y[:, pins.row] = -excess[:, pins.col] / pins.value
        return y[:, :-1]

    def slack_ranks(self, ranks: Array, orders: Array) -> Array:
        return ranks


class Preference(IntEnum):
    """The kinds of row that can be a pivot, from the best to the worst."""

    MATRIX = 0
    SECOND_ORDER = 1
    SIGN = 2
    BOUND = 3
    EQUATION = 4


def find_pivots(program: Program) -> Tensor:
    """Return for each column its entry in the best row that holds no other variable."""
    tensor = program.tensor
    constants = tensor[tensor.col == CONSTANT]
    shift = sums(constants.row, np.abs(constants.value), program.size + 1)
    kind = np.full(program.size, Preference.MATRIX)
    for block in program.soc:
        kind[block.rows] = Preference.SECOND_ORDER
    kind[program.nonneg] = np.where(shift[program.nonneg] > 0, Preference.BOUND, Preference.SIGN)
    kind[program.zero] = Preference.EQUATION
    entries = variable_entries(program, 1)
    is_far = shift[entries.row] > LARGEST_SHIFT * abs(entries.value)
    entries = entries[~(is_far & (kind[entries.row] == Preference.BOUND))]
    worst_first = entries[kind[entries.row].argsort(kind="stable")[::-1]]
    best = positions(tensor.col.max(initial=0) + 1, worst_first.col)  # the last assignment stays
    return worst_first[best[best >= 0]]


def excess(program: Program, pivots: Tensor) -> int:
    """Count how many more equations and free variables the primal reading has than the dual one.

    Both carry the variables and the equations. A pivot spares the primal one a variable and a row,
    and each cone row costs it an equation.
    """
    return len(program.cone_rows) - 2 * len(pivots)


def patterns_pay(program: Program) -> bool:
    """Tell whether the reading that the patterns force is smaller than the other without them.

    There, each row that a pattern omits would be one more variable or equation.
    """
    patterned = [block for block in program.psd if block.pattern]
    if not patterned:
        return True
    omitted = sum(svec_size(block.order, block.hermitian) - len(block.rows) for block in patterned)
    primal_excess = excess(program, find_pivots(program))
    return primal_excess <= omitted if program.completes else -primal_excess < omitted


def read(program: Program, auxiliary: Array, terms: Terms) -> tuple[list[Reduction], Reading]:
    """Apply the reading that the patterns force, or else the one that is smaller.

    `auxiliary` has an entry for each column, and marks those that atoms brought in. The first
    result holds the reductions that the reading needs before it.
    """
    columns = len(auxiliary)
    has_patterns = any(block.pattern for block in program.psd)
    if not has_patterns or program.completes:
        pivots = find_pivots(program)
        slacks = SlacksAsColumns(auxiliary, positions(columns, pivots.col) >= 0)
        changed = slacks.apply(program)
        pivots = pivots if changed is program else find_pivots(changed)
        if has_patterns or excess(changed, pivots) <= 0:
            (primal := PrimalReading(columns, terms)).apply(changed)
            return [slacks], primal
    (dual := DualReading(columns)).apply(program)
    return [], dual
