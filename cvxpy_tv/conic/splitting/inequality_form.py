"""A standard form as rows in cones: minimise qᵀξ subject to s = G·ξ + h ∈ {0} × K.

The multipliers y of the rows lie in the dual cone, and satisfy Gᵀy = q. Rows are in compact
coordinates, with every entry of each matrix.

In the dual reading ξ is λ, and s is Z. In the primal reading s is X, and ξ is what is left of X
after two substitutions, which restore the rows that the user wrote:

- Two nonnegative variables whose columns are opposite enter the equations as one free variable.
- A variable that stands in one equation only is a slack, and that equation is solved for it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.layout import Layout
from cvxpy_tv.conic.tensor import Tensor

# Two columns are parallel if their random fingerprints agree to this share.
PARALLEL = 1e-12


@dataclass(frozen=True)
class RowSolution:
    """The variables ξ, the rows s and their multipliers y."""

    xi: Array
    s: Array
    y: Array


@dataclass(frozen=True)
class RowData:
    """G, h and q at one time. G is the same object at all times if it is constant."""

    G: sp.csr_array
    h: Array
    q: Array


def entries_matrix(row: Array, col: Array, value: Array | float, shape: tuple[int, int]) -> Matrix:
    return sp.csr_array((np.broadcast_to(value, len(row)), (row, col)), shape=shape)


def complement(size: int, *members: Array) -> Array:
    """Return the numbers below `size` that are in none of the arrays."""
    is_left = np.ones(size, bool)
    for own in members:
        is_left[own] = False
    return np.flatnonzero(is_left)


class InequalityForm:
    """The rows of a form without sparse blocks. The first of them are its `equations`."""

    equations: int

    def __init__(self, form: ScaledForm) -> None:
        self.form, self.layout = form, form.layout
        self.blocks = replace(form.layout.blocks, patterns={})
        if form.layout.blocks.patterns:
            self.layout = Layout(self.blocks, form.layout.groups)
        self._constant: tuple[Matrix, ...] | None = None

    @staticmethod
    def of(form: ScaledForm) -> "InequalityForm":
        return DualRows(form) if form.dual_reading else PrimalRows(form)

    @cached_property
    def generic(self) -> list[Snapshot]:
        """Two snapshots at random θ, at which nothing vanishes or coincides by chance."""
        theta = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(self.form.typical)))
        theta *= np.where(self.form.typical > 0, self.form.typical, 1.0)
        theta[:, 0] = 1.0
        return [self.form.at(own) for own in theta]

    def unpacking(self) -> Matrix:
        """Return the matrix that takes a compact vector to a flat one."""
        own, every = self.layout.entries, np.arange(self.blocks.size)
        upper = Tensor(own.upper, every, 0 * every, own.weight)
        lower = Tensor(own.lower, every, 0 * every, own.sign * own.weight)[own.lower != own.upper]
        tensor = Tensor.joined([upper, lower]).with_pairs_rotated(self.blocks.rotated_heads)
        return tensor.at(np.ones(1), (self.layout.size, self.blocks.size))

    def _compact(self, problem: Snapshot) -> Matrix:
        """Return A with compact columns. Rotating leaves rounding where p or q has no entry."""
        A, unpacking = self.form.explicit(problem), self.unpacking()
        product = A @ unpacking
        if self.blocks.rotated:
            product = product.multiply(abs(product) > 4e-16 * (abs(A) @ abs(unpacking)))
        return sp.csr_array(product)

    def _matrices(self, problem: Snapshot) -> tuple[Matrix, ...]:
        found = self._constant or self._built(self._compact(problem))
        self._constant = None if self.form.moving else found
        return found

    def _built(self, A: Matrix) -> tuple[Matrix, ...]:
        """Return G, and whatever else depends on A alone."""
        raise NotImplementedError

    def apply(self, problem: Snapshot) -> RowData:
        raise NotImplementedError

    def invert(self, problem: Snapshot, found: RowSolution) -> tuple[Array, Array]:
        """Return the flat x and the multipliers of the standard form."""
        raise NotImplementedError

    def solution(self, problem: Snapshot, x: Array, y: Array) -> RowSolution:
        """Return the solution of the rows, for one of the standard form."""
        raise NotImplementedError

    def inward(self) -> Array:
        """Return a value of the rows that lies well inside their cones."""
        inside = self.layout.pack(self.form.cones.identity())[self.blocks.free :]
        return np.append(np.zeros(self.equations), inside)

    def mirrored(self, compact: Array | Matrix, back: bool = False) -> Array | Matrix:
        """Apply the map that takes the dual of each curved cone to that cone, or its inverse."""
        return self._mirrors[back] @ compact if self.blocks.curved else compact

    @cached_property
    def _mirrors(self) -> list[Matrix]:
        blocks = self.blocks
        before = sp.eye_array(blocks.linear + sum(blocks.soc))
        after = sp.eye_array(blocks.size - blocks.vector_size)
        sides = [
            [cone.mirror_tensor(back).at(np.ones(1), (cone.size,) * 2) for cone in blocks.curved]
            for back in (False, True)
        ]
        return [sp.block_diag([before, *own, after], format="csr") for own in sides]


class DualRows(InequalityForm):
    """The rows of the dual reading, which are the mirror of Z = C − A*(λ)."""

    def __init__(self, form: ScaledForm) -> None:
        super().__init__(form)
        self.equations = self.blocks.free

    def _built(self, A: Matrix) -> tuple[Matrix, ...]:
        return (sp.csr_array(self.mirrored(-A.T)),)

    def apply(self, problem: Snapshot) -> RowData:
        h = self.mirrored(self.layout.pack(problem.c))
        return RowData(self._matrices(problem)[0], h, -problem.b)

    def invert(self, problem: Snapshot, found: RowSolution) -> tuple[Array, Array]:
        return self.layout.unpack(self.mirrored(found.y)), found.xi

    def solution(self, problem: Snapshot, x: Array, y: Array) -> RowSolution:
        s = self.mirrored(self.layout.pack(problem.c - problem.adjoint(y)))
        return RowSolution(y, s, self.mirrored(self.layout.pack(x), back=True))


class PrimalRows(InequalityForm):
    """The rows of the primal reading, in which X = B·ξ + x₀.

    Equation `_solved[k]` gives the entry `_slacks[k]` of X, in which it has the factor `_gains[k]`.
    """

    def __init__(self, form: ScaledForm) -> None:
        super().__init__(form)
        first = self._compact(self.generic[0]).tocsc()
        second = self._compact(self.generic[1]).tocsc() if form.moving else first
        self._plus, self._minus, self._ratios = self._opposite_columns(first, second)
        is_single = (np.diff(first.indptr) == 1) & (abs(first - second).sum(axis=0) == 0)
        is_single[self._minus] = False
        self._solved, self._slacks, self._gains = self._chosen_slacks(first, is_single)
        self._kept = complement(self.blocks.size, self._slacks)
        self._rest = complement(form.m, self._solved)
        self.equations = len(self._rest)

    def _opposite_columns(self, first: Matrix, second: Matrix) -> tuple[Array, Array, Array]:
        """Pair nonnegative variables p and q whose columns have a_q = −ρ·a_p for a constant ρ."""
        own = np.arange(self.blocks.free, self.blocks.linear)
        own = own[np.diff(first.indptr)[own] > 0]
        weights = np.random.default_rng(0).uniform(1, 2, (2, self.form.m))
        size, other = ((w @ A)[own] for w, A in zip(weights, (first, second), strict=True))
        row, key = first.indices[first.indptr[own]], other / size
        order = np.lexsort((key, row))
        own, row, key, size = own[order], row[order], key[order], size[order]
        is_new = (np.diff(row) != 0) | (np.diff(key) > PARALLEL * np.abs(key[1:]))
        group = np.append(0, is_new.cumsum())[: len(own)]
        sides = np.flatnonzero(size > 0), np.flatnonzero(size < 0)
        _, *chosen = np.intersect1d(group[sides[0]], group[sides[1]], return_indices=True)
        plus, minus = sides[0][chosen[0]], sides[1][chosen[1]]
        return own[plus], own[minus], -size[minus] / size[plus]

    def _chosen_slacks(self, A: Matrix, is_single: Array) -> tuple[Array, Array, Array]:
        """Choose for each equation one of the variables that stand nowhere else.

        An entry of a matrix is chosen last, and only if that leaves its row one entry at most.
        """
        col = np.flatnonzero(is_single)
        row, gain = A.indices[A.indptr[col]], A.data[A.indptr[col]]
        in_matrix = col >= self.blocks.linear + sum(self.blocks.soc)
        is_short = np.bincount(A.indices, minlength=self.form.m)[row] <= 2
        allowed = np.flatnonzero(~in_matrix | is_short)
        best_first = allowed[np.lexsort((-col[allowed], in_matrix[allowed]))]
        chosen = best_first[np.unique(row[best_first], return_index=True)[1]]
        return row[chosen], col[chosen], gain[chosen]

    def _built(self, A: Matrix) -> tuple[Matrix, ...]:
        size, kept, count = self.blocks.size, self._kept, len(self._slacks)
        A = A @ sp.diags_array(1.0 * ~np.isin(np.arange(size), self._minus))
        B = entries_matrix(kept, np.arange(len(kept)), 1.0, (size, len(kept)))
        A = sp.csr_array(A @ B)
        solving = entries_matrix(self._slacks, np.arange(count), 1 / self._gains, (size, count))
        B -= solving @ A[self._solved]
        B += entries_matrix(self._plus, self._minus, self._ratios, (size, size)) @ B
        return sp.vstack([A[self._rest], B[self.blocks.free :]], format="csr"), B

    def _offset(self, problem: Snapshot) -> Array:
        x = np.zeros(self.blocks.size)
        x[self._slacks] = problem.b[self._solved] / self._gains
        return x

    def apply(self, problem: Snapshot) -> RowData:
        G, B = self._matrices(problem)
        h = np.concatenate((-problem.b[self._rest], self._offset(problem)[self.blocks.free :]))
        return RowData(G, h, self.layout.pack(problem.c) @ B)

    def invert(self, problem: Snapshot, found: RowSolution) -> tuple[Array, Array]:
        free, count = self.blocks.free, self.equations
        x = np.concatenate((np.zeros(free), found.s[count:]))
        if free:
            x[:free] = (self._matrices(problem)[1] @ found.xi + self._offset(problem))[:free]
        z, y = np.concatenate((np.zeros(free), found.y[count:])), np.empty(self.form.m)
        y[self._rest] = found.y[:count]
        y[self._solved] = (self.layout.pack(problem.c) - z)[self._slacks] / self._gains
        return self.layout.unpack(x), y

    def solution(self, problem: Snapshot, x: Array, y: Array) -> RowSolution:
        free, x = self.blocks.free, self.layout.pack(x)
        z = self.layout.pack(problem.c - problem.adjoint(y))
        s = np.concatenate((np.zeros(self.equations), x[free:]))
        x[self._plus] -= self._ratios * x[self._minus]
        return RowSolution(x[self._kept], s, np.concatenate((y[self._rest], z[free:])))
