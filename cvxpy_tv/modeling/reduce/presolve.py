"""Simplifications of a cone program that hold for every θ. Rows keep their numbers."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxpy_tv.conic.arrays import Array, sums
from cvxpy_tv.conic.cones.curved import LogDet
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.reduction import Reduction, Solution, Weights
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.extractor import CONSTANT
from cvxpy_tv.modeling.compile.program import Block, Program
from cvxpy_tv.modeling.compile.rounding import CANCELLED

from .domains import with_flat_cones_as_bounds, without_implied
from .epigraphs import with_epigraphs_raised
from .repeats import with_norms_shortened, with_opposites_joined, without_repeats


class Presolve(Reduction):
    """The reduction that simplifies a cone program to `program`.

    `visible` is 1 at the rows whose multipliers the user can read, and repeated rows leave theirs
    there. `auxiliary` marks the columns that atoms brought in.

    Row r of the original has `share[r]` times the multiplier of row `twin[r]`. `loose` rows hold of
    themselves. `raised` lists the epigraph variables that were removed. `patterned` are the
    diagonal blocks that have a pattern, repeated ones included. `pinched` are inequalities that
    became an equation with their opposites; each takes only the positive part of its multiplier.
    """

    def __init__(self, visible: Array, auxiliary: Array) -> None:
        self._visible, self._auxiliary = visible, auxiliary

    def apply(self, problem: Program) -> Program:
        program, infinite = without_infinite_bounds(problem)
        program, implied = without_implied(with_flat_cones_as_bounds(program, self._visible))
        self.loose = np.concatenate((infinite, implied))
        program, self.raised = with_epigraphs_raised(program, self._auxiliary)
        program, self._mirrored = with_symmetric_parts(program)
        filled = np.bincount(program.tensor.row, minlength=program.size + 1) > 0
        bounds = program.nonneg
        program = with_blocks_split(program, filled)
        self.patterned = [block for block in program.psd if block.pattern is not None]
        program = self._without_repeats(program, filled, bounds)
        kept = np.zeros(program.size + 1, bool)
        kept[program.zero] = kept[program.cone_rows] = kept[program.size] = True
        self.program = replace(program, tensor=program.tensor[kept[program.tensor.row]])
        return self.program

    def _without_repeats(self, program: Program, filled: Array, bounds: Array) -> Program:
        program, twin, ratio = without_repeats(program, filled)
        # The visible copies of a row share its multiplier equally; if there is none, all copies do.
        has_visible_copy = sums(twin, self._visible, len(twin))[twin] > 0
        weight = np.where(has_visible_copy, self._visible, 1.0)
        share = weight / (sums(twin, weight, len(twin))[twin] * ratio)
        program, opposite, factor = with_opposites_joined(program, bounds)
        self.pinched = np.flatnonzero(np.isin(opposite[twin], opposite[factor < 0]))
        program, merged, length = with_norms_shortened(program, filled)
        self.twin, self.share = merged[opposite[twin]], share / (factor[twin] * length)
        return program

    def invert(self, solution: Solution) -> Solution:
        x, y = self._unmixed(solution.x), solution.y
        if solution.with_duals:
            y = y[:, self.twin] * self.share
            y[:, self.pinched] = y[:, self.pinched].clip(0)
            for raised in reversed(self.raised):
                y += raised.multipliers.apply(np.ones((len(y), 1)), y, y.shape[1])
        return replace(solution, x=x, y=y)

    def transposed(self, weights: Weights) -> Weights:
        return replace(weights, x=self._unmixed(weights.x[None])[0])

    def _unmixed(self, x: Array) -> Array:
        """Take sums and differences back to mirrored entries, in place. The map is symmetric."""
        first, second = self._mirrored
        x[:, first], x[:, second] = x[:, first] + x[:, second], x[:, first] - x[:, second]
        return x

    def with_epigraphs(self, theta: Array, x: Array) -> Array:
        """Fill in the auxiliary variables that were removed."""
        for raised in reversed(self.raised):
            x = x + raised.values.apply(theta, x, x.shape[1])
        return x

    def original_ranks(self, ranks: Array, pressed: Array) -> Array:
        """Return the rank of each original cone, at its first row.

        `ranks` holds the same for the simplified program, and `pressed` marks its rows with a
        nonzero multiplier.
        """
        ranks[self.loose] = 1
        ranks, pressed = ranks[self.twin], pressed[self.twin]
        for raised in reversed(self.raised):
            pressed[raised.multipliers.row[pressed[raised.multipliers.col]]] = True
            ranks[raised.rows] = ~pressed[raised.rows]
        return ranks


def without_infinite_bounds(program: Program) -> tuple[Program, Array]:
    """Drop the inequalities that always hold, such as x ≤ inf, and return their rows too."""
    tensor = program.tensor
    infinite = tensor[~np.isfinite(tensor.value)]
    if not len(infinite):
        return program, infinite.row
    harmless = (infinite.col == CONSTANT) & (infinite.term == 0) & (infinite.value > 0)
    if not (harmless & np.isin(infinite.row, program.nonneg)).all():
        raise ValueError(
            "The data contain Inf or NaN outside a bound that always holds, such as x <= inf. "
            "Replace it by a number."
        )
    nonneg = np.setdiff1d(program.nonneg, infinite.row)
    kept = ~np.isin(tensor.row, infinite.row)
    return replace(program, tensor=tensor[kept], nonneg=nonneg), infinite.row


def variable_entries(program: Program, count: int) -> Tensor:
    """Return the variables' entries in the rows that have exactly `count`, all constant in t."""
    tensor, size = program.tensor, program.size + 1
    on_variable = (tensor.col != CONSTANT) & (tensor.row < program.size)
    chosen = np.bincount(tensor.row[on_variable], minlength=size) == count
    chosen[tensor.row[on_variable & (tensor.term > 0)]] = False
    return tensor[on_variable & chosen[tensor.row]]


def with_symmetric_parts(program: Program) -> tuple[Program, Array]:
    """Change the columns of unsymmetric matrix variables to sums and differences.

    A matrix inequality sees only the sum of mirrored entries. With that sum as a column, the
    inequality can be read as a matrix variable. The pairs of columns are returned too.
    """
    in_matrix = np.zeros(program.size, bool)
    for block in program.psd:
        in_matrix[block.rows] = True
    for each in program.curved:
        in_matrix[each.rows[:, 2:]] = isinstance(each.cone, LogDet)
    entries = variable_entries(program, 2)
    entries = entries[in_matrix[entries.row]]
    entries = entries[entries.row.argsort(kind="stable")]
    pairs = entries.col.reshape(-1, 2)[abs(entries.value[::2]) == abs(entries.value[1::2])]
    if len(pairs):
        pairs = np.unique(pairs, axis=0)
        pairs = pairs[(np.bincount(pairs.ravel())[pairs] == 1).all(axis=1)]
    if not len(pairs):
        return program, pairs.T
    tensor = program.tensor
    partner = np.zeros(tensor.col.max() + 1, int)
    partner[pairs] = pairs[:, ::-1]
    sign = np.ones(len(partner))
    sign[pairs[:, 1]] = -1
    paired = tensor[partner[tensor.col] > 0]
    both = [tensor.scaled(sign[tensor.col]), paired.moved(col=partner[paired.col])]
    return replace(program, tensor=Tensor.joined(both).merged(CANCELLED)), pairs.T


def with_blocks_split(program: Program, filled: Array) -> Program:
    """Make matrices real where they are, cut them along their zeros, and read 1 × 1 as a bound."""
    nonneg, pieces = [program.nonneg], []
    for block in program.psd:
        scalars, matrices = diagonal_blocks(block, filled)
        nonneg.append(scalars)
        pieces += matrices
    return replace(program, nonneg=np.concatenate(nonneg), psd=pieces)


def diagonal_blocks(block: Block, filled: Array) -> tuple[Array, list[Block]]:
    """Split a matrix, of which only the `filled` rows are nonzero, into its diagonal blocks.

    Those of order 1 are returned first, as their rows. A block that has all its rows loses its
    pattern.
    """
    present = filled[block.rows]
    if block.order == 1:
        return block.rows, []
    if block.pattern is None and present.all():
        return block.rows[:0], [block]
    entries, n = block.coordinates(), block.order
    links = np.ones(present.sum()), (entries.i[present], entries.j[present])
    _, label = connected_components(sp.coo_array(links, shape=(n, n)), directed=False)
    orders = np.bincount(label)
    owner = label[entries.i]
    is_within = owner == label[entries.j]
    is_scalar = orders[owner] == 1
    inside = np.flatnonzero(is_within & ~is_scalar)
    inside = inside[owner[inside].argsort(kind="stable")]
    groups = np.split(inside, np.flatnonzero(np.diff(owner[inside])) + 1) if len(inside) else []
    pieces = []
    for own in groups:
        size = int(orders[owner[own[0]]])
        real = own[~entries.imaginary[own]]
        hermitian = bool((present[own] & entries.imaginary[own]).any())
        pattern = None
        if len(real) < size * (size + 1) // 2:
            i, j = entries.i[real], entries.j[real]
            vertices = i[i == j]
            pattern = Pattern(size, np.searchsorted(vertices, i), np.searchsorted(vertices, j))
        pieces.append(Block(block.rows[own if hermitian else real], size, hermitian, pattern))
    return block.rows[is_within & is_scalar], pieces
