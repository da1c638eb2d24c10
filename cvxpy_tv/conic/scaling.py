"""Equilibration that keeps the cones: any factor per row, one per vector block, and D·X·D.

Column p is scaled by d[left[p]]·d[right[p]]. Least squares on the logarithms of the entries
removes the user's units, whatever they were; Ruiz's iteration then brings the largest entry of
each row and column near one.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, maxima, positions, sums
from .coefficients import Coefficients
from .layout import Blocks, Layout
from .reduction import Reduction, Solution, Weights
from .tensor import Tensor

# A scaling only needs the right order of magnitude. So both iterations stop after this many
# sweeps, or sooner: least squares once no log factor changes by more than SETTLED_LOG_CHANGE, and
# Ruiz's once the largest entry of every column is within RUIZ_FACTOR of one.
MAX_SWEEPS = 12
SETTLED_LOG_CHANGE = 0.05
RUIZ_FACTOR = 3
# Entries that spread over less than this factor carry no sign of mixed units.
BALANCED_SPREAD = 100.0
# An entry this far below the largest of both its row and its column says nothing about units.
NEGLIGIBLE_ENTRY = 1e-4
# Data this far below the largest of their kind are rounding errors.
DATA_ROUNDING = 1e-13
# The largest bound that is left in the scaled problem.
LOOSEST_BOUND = 1e4


@dataclass(frozen=True)
class Scaling(Reduction):
    """The factors that take the user's data to the scaled data.

    The scaled data are rows·A·columns, rows·b / primal and columns·C / dual.
    """

    rows: Array
    columns: Array
    primal: float
    dual: float

    @staticmethod
    def identity(m: int, blocks: Blocks) -> "Scaling":
        return Scaling(np.ones(m), np.ones(blocks.size), 1.0, 1.0)

    @property
    def x_units(self) -> Array:
        return self.primal * self.columns

    @property
    def y_units(self) -> Array:
        return self.dual * self.rows

    def apply(self, problem: Coefficients) -> Coefficients:
        tensor = problem.tensor
        rows = np.append(self.rows, 1 / self.dual)
        columns = np.append(self.columns, 1 / self.primal)
        return replace(problem, tensor=tensor.scaled(rows[tensor.row] * columns[tensor.col]))

    def invert(self, solution: Solution) -> Solution:
        return replace(solution, x=solution.x * self.x_units, y=solution.y * self.y_units)

    def transposed(self, weights: Weights) -> Weights:
        return replace(weights, x=weights.x * self.x_units, y=weights.y * self.y_units)

    def distance(self, other: "Scaling") -> float:
        """Return the largest factor by which a unit of x or y differs between two scalings."""
        ratios = np.concatenate((self.x_units / other.x_units, self.y_units / other.y_units))
        return float(max(ratios.max(), 1 / ratios.min()))


def scale_indices(layout: Layout) -> tuple[Array, Array, Array]:
    """Return `left`, `right` and the block of each compact column.

    A vector block has one factor in d, a rotated cone two, and a matrix one for each of its rows.
    """
    blocks = layout.blocks
    sizes = [1] * blocks.linear + blocks.cone_sizes + blocks.matrix_sizes
    factors = np.array([1] * blocks.vector_count + [n for n, _ in blocks.psd])
    factors[blocks.linear + np.array(blocks.rotated, int)] = 2
    owner = np.repeat(np.arange(len(sizes)), sizes)
    first = (np.cumsum(factors) - factors)[owner]
    in_matrix = np.arange(len(owner)) >= blocks.vector_size
    left = first + np.where(in_matrix, layout.entries.i, 0)
    right = first + np.where(in_matrix, layout.entries.j, factors[owner] - 1)
    # A rotated cone is scaled like the matrix [p w; w q].
    right[blocks.rotated_heads] -= 1
    left[blocks.rotated_heads + 1] += 1
    return left, right, owner


class _LogScaling:
    """The search for the scaling of A, which works on logarithms throughout.

    `size` holds those of A's entries, `r` those of the row factors and `d` those of the column
    factors.
    """

    def __init__(self, row: Array, left: Array, right: Array, size: Array, m: int, count: int):
        self.row, self.left, self.right = row, left, right
        self.size = np.log(size)
        self.r = np.zeros(m)
        self.d = np.zeros(count)

    def current(self) -> Array:
        """Return the logarithms of the entries under the factors found so far."""
        return self.size + self.r[self.row] + self.d[self.left] + self.d[self.right]

    def sum_by_factor(self, values: Array) -> Array:
        """Sum a value per entry of A over the entries that each factor in d scales."""
        return sums(self.left, values, len(self.d)) + sums(self.right, values, len(self.d))

    def largest(self) -> tuple[Array, Array]:
        """Return the log of the largest entry for each row and each factor in d; 0 if none."""
        size = np.exp(self.current())
        count = len(self.d)
        columns = np.maximum(maxima(self.left, size, count), maxima(self.right, size, count))
        rows = maxima(self.row, size, len(self.r))
        return np.log(np.where(rows == 0, 1, rows)), np.log(np.where(columns == 0, 1, columns))

    def remove_units(self, b: Array, costs: tuple[Array, Array, Array]) -> None:
        """Bring the logarithms near zero in least squares; b counts as one more column.

        An entry that looks negligible may only be in other units. It is left out if it still looks
        so after a fit that includes it, or if that fit spreads the `costs` much more widely. They
        are the left and right factors and the sizes of the nonzero entries of C.
        """
        left, right, sizes = costs

        def spread(counts: Array) -> float:
            self._fit(counts, b)
            return np.ptp(np.log(sizes) + self.d[left] + self.d[right]) if len(sizes) else 0.0

        plain = self._significant()
        self._fit(np.ones(len(plain), bool), b)
        if not plain.all():
            wider = plain | self._significant()
            is_worse = spread(wider) > spread(plain) + np.log(BALANCED_SPREAD)
            self._fit(plain if is_worse else wider, b)
        if np.ptp(self.d) < np.log(BALANCED_SPREAD) / 2:
            self.d[:] = 0

    def _significant(self) -> Array:
        rows, columns = self.largest()
        reference = np.minimum(rows[self.row], np.minimum(columns[self.left], columns[self.right]))
        return self.current() > reference + np.log(NEGLIGIBLE_ENTRY)

    def _fit(self, counts: Array, b: Array) -> None:
        """Fit the factors anew to the entries that count, by alternating sweeps."""
        self.r[:], self.d[:], weight = 0, 0, counts.astype(float)
        given = b > DATA_ROUNDING * b.max(initial=0.0)
        constant = np.log(b, out=np.zeros(len(b)), where=given)
        per_row = np.maximum(sums(self.row, weight, len(self.r)) + given, 1)
        per_index = np.maximum(self.sum_by_factor(weight), 1)
        for _ in range(MAX_SWEEPS):
            # The column of b has a factor of its own, which centres its logarithms.
            side = given * (constant + self.r)
            side -= given * side.sum() / max(given.sum(), 1)
            self.r -= (sums(self.row, weight * self.current(), len(self.r)) + side) / per_row
            change = self.sum_by_factor(weight * self.current()) / (2 * per_index)
            self.d -= change
            if np.abs(change).max() < SETTLED_LOG_CHANGE:
                break

    def ruiz(self) -> None:
        """Bring the largest entry of each row and column near one, by Ruiz's iteration."""
        self.d -= np.median(self.d)
        for _ in range(MAX_SWEEPS):
            self.r -= self.largest()[0]
            columns = self.largest()[1]
            if columns.min() > -np.log(RUIZ_FACTOR):
                break
            self.d -= columns / 2
        else:
            self.r -= self.largest()[0]


def data_unit(sizes: Array, is_objective: bool) -> float:
    """Return the unit for data of these sizes: the user's 1, if that lies among them.

    Otherwise an objective takes their median, which is the size of the multipliers. Constraints
    take the nearest, since one loose bound such as x ≤ 1e9 must not hide every other error.
    """
    sizes = sizes[sizes > DATA_ROUNDING * min(sizes.max(initial=0.0), 1.0)]
    if not len(sizes) or sizes.min() <= 1 <= sizes.max():
        return 1.0
    return float(np.median(sizes) if is_objective else np.clip(1.0, sizes.min(), sizes.max()))


def slack_entries(A: Tensor, blocks: Blocks) -> Tensor:
    """Return the entries of A for the nonnegative variables that occur in one row only."""
    # One count past the linear variables stays zero, and stands for all the other columns.
    counts = np.bincount(A.col[A.col < blocks.linear], minlength=blocks.linear + 1)
    occurs_once = counts[A.col.clip(max=blocks.linear)] == 1
    return A[(A.col >= blocks.free) & occurs_once]


def with_loose_bounds_scaled(
    scaling: Scaling, slack: Tensor, b: Array, c: Array, blocks: Blocks
) -> Scaling:
    """Scale down inequalities whose bound is so loose that its rounding would swamp the rest.

    They are rows with a slack in the primal reading, and nonnegative variables in the dual one.
    """
    rows, columns = scaling.rows.copy(), scaling.columns.copy()
    excess = np.maximum(rows * b / (LOOSEST_BOUND * scaling.primal), 1)[slack.row]
    rows[slack.row] /= excess
    columns[slack.col] *= excess
    own = slice(blocks.free, blocks.linear)
    columns[own] /= np.maximum(columns[own] * c[own] / (LOOSEST_BOUND * scaling.dual), 1)
    return Scaling(rows, columns, scaling.primal, scaling.dual)


def with_squares_balanced(scaling: Scaling, A: Tensor, blocks: Blocks) -> Scaling:
    """Give p and q one size in each rotated cone that is a sum of squares in the objective.

    For k entries of size one they would be 1 and k, and storing p ± q would lose log k digits.
    Such a cone has one of p and q alone in a row of A, and the other in no row.
    """
    rows, columns, heads = scaling.rows.copy(), scaling.columns.copy(), blocks.rotated_heads
    counts, lengths = np.bincount(A.col, minlength=len(columns)), np.bincount(A.row)
    roots = np.sqrt(np.array(blocks.soc, int)[list(blocks.rotated)] - 2)
    for alone, absent in ((heads, heads + 1), (heads + 1, heads)):
        cone = positions(len(columns), alone)[A.col]
        own = np.flatnonzero((cone >= 0) & (lengths[A.row] == 1))
        own = own[(counts[alone] + counts[absent])[cone[own]] == 1]
        rows[A.row[own]] *= roots[cone[own]]
        columns[alone[cone[own]]] /= roots[cone[own]]
        columns[absent[cone[own]]] *= roots[cone[own]]
    return replace(scaling, rows=rows, columns=columns)


def magnitudes(coefficients: Coefficients, typical: Array) -> tuple[Tensor, Array, Array]:
    """Return the magnitudes of A, b and C, for typical magnitudes of θ."""
    tensor = coefficients.tensor
    sizes = replace(tensor, value=np.abs(tensor.value * typical[tensor.term]), term=0 * tensor.term)
    A, b, c, _ = replace(coefficients, tensor=sizes).pieces()
    size = coefficients.blocks.size
    return A[A.value > 0].merged(), sums(b.row, b.value, coefficients.m), sums(c.col, c.value, size)


def equilibrate(coefficients: Coefficients, typical: Array, layout: Layout) -> Scaling:
    """Find the scaling for typical magnitudes of θ."""
    left, right, owner = scale_indices(layout)
    (A, b, c), b_has_units = magnitudes(coefficients, typical), not coefficients.dual_reading
    m, slack = len(b), slack_entries(A, layout.blocks)
    if not b_has_units:
        # The constants of a rotated cone tell how p and q compare, so they count as one more row.
        own = np.flatnonzero(np.isin(owner, owner[layout.blocks.rotated_heads]) & (c > 0))
        A = Tensor.joined([A, Tensor(np.full(len(own), m), own, 0 * own, c[own])])
    logs = _LogScaling(A.row, left[A.col], right[A.col], A.value, m + 1, int(right.max()) + 1)
    if len(A):
        b_with_units = np.append(b, 0.0) * b_has_units
        b_with_units[slack.row] = 0  # the bound of an inequality may be arbitrarily loose
        b_with_units[np.bincount(A.row, minlength=m + 1) == 0] = 0  # 0 = 1e-12 is not 0 = 1
        spread = np.ptp(logs.size)
        if b_with_units.any():
            spread = max(spread, np.ptp(np.log(b_with_units[b_with_units > 0])))
        if spread > np.log(BALANCED_SPREAD):
            logs.remove_units(b_with_units, (left[c > 0], right[c > 0], c[c > 0]))
        logs.ruiz()
    rows, d = np.exp(logs.r[:m]), np.exp(logs.d)
    columns = d[left] * d[right]
    primal = data_unit(rows * b, is_objective=not b_has_units)
    dual = data_unit(maxima(owner, columns * c, owner[-1] + 1), is_objective=b_has_units)
    scaling = Scaling(rows, columns, primal, dual)
    scaling = with_loose_bounds_scaled(scaling, slack, b, c, layout.blocks)
    if layout.blocks.rotated:
        scaling = with_squares_balanced(scaling, A[A.row < m], layout.blocks)
    return scaling


def balance(frozen: Coefficients, layout: Layout, scaling: Scaling, x: Array, y: Array) -> Scaling:
    """Change a scaling so that a solution near this one has X and Z of one size, entry by entry.

    That finds units which the data do not show, as where a solution grows by products. The
    coefficients are constants, and x is compact; x and y are in the given scaling.
    """
    left, right, _ = scale_indices(layout)
    scaled = scaling.apply(frozen)
    (A, b, c), cost = magnitudes(scaled, np.ones(1)), scaled.pieces()[2]
    diagonal, count = left == right, int(right.max()) + 1
    # A value far below the scaled 1 must be resolved too, but only down to the user's 1.
    least = min(abs(float(cost.value @ x[cost.col])) + 1 / (scaling.primal * scaling.dual), 1.0)

    def sizes(found: Array, given: Array) -> Array:
        """Return the size of each diagonal entry: with a floor that its own data may lower."""
        found, given = (maxima(left[diagonal], v[diagonal], count) for v in (found, given))
        return found + np.where(given > DATA_ROUNDING * given.max(), given, least).clip(max=least)

    of_x = sizes(np.abs(x), maxima(A.col, b[A.row] / A.value, len(c)))
    of_z = sizes(c + sums(A.col, A.value * np.abs(y[A.row]), len(c)), c)
    d = (of_x / of_z) ** 0.25
    columns = d[left] * d[right]
    largest = maxima(A.row, A.value * columns[A.col], len(b))
    rows = 1 / np.where(largest > 0, largest, 1.0)
    unit = float(np.exp(np.median(np.log(of_x * of_z)) / 2))
    return Scaling(
        scaling.rows * rows, scaling.columns * columns, scaling.primal * unit, scaling.dual * unit
    )
