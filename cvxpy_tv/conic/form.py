"""The standard form that the solver and the tracker work on, scaled and in flat vectors.

    minimize ⟨C, X⟩ subject to A(X) = b, X ∈ K;     maximize bᵀλ subject to Z = C − A*(λ) ∈ K*.

Free variables are a part of K. A, b and C are linear in the terms θ(t), of which θ₀ is 1. In code
the multipliers λ are called y.
"""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, consecutive, matrix, maxima, sums, times, turned
from .coefficients import Coefficients
from .cones import ConeProduct, ConeRows, Partition
from .cones.factored import FactoredFace
from .effort import MILLISECOND, PASS
from .layout import Layout
from .linalg.base import Assembly
from .linalg.choice import sparse_entries
from .linalg.cost import dense_cost, sparse_cost
from .linalg.dense import DenseAssembly
from .linalg.quasidefinite import Workspace
from .linalg.sparse import SparseAssembly
from .scaling import Scaling, equilibrate, scale_indices
from .splitting import Splitting
from .tensor import Tensor

AnyAssembly = TypeVar("AnyAssembly", bound=Assembly)
# An entry of a sparse factor takes about this many bytes, with its indices and its copies.
SPARSE_ENTRY_BYTES = 100.0
# The iterates and the scalings of a solver take about this many for each entry of the cones.
CONE_ENTRY_BYTES = 150.0
# A sum over θ that cancels to this fraction of its terms is a rounding error.
TERMS_CANCELLED = 1e-14
# Solvers are not shown a constraint without variables, such as 0 = 1e-12, that holds this closely:
# it would be a perfect proof of infeasibility. The certificate still measures it.
MET_WITHOUT_VARIABLES = 1e-9
# The effort of Python's calls in a factorization, once for the whole and once for each cone.
CONE_CALLS = 0.3 * MILLISECOND
# The passes over a dense Newton matrix, and the flops for each of its entries and null directions.
MATRIX_PASSES, NULL_DIRECTION = 6, 20.0


@dataclass(frozen=True)
class DataBatch:
    """This holds θ, b and C at a batch of times, along the first axis."""

    theta: Array
    b: Array
    c: Array


@dataclass(frozen=True)
class Snapshot:
    """A snapshot is the scaled standard form at one time.

    A has a column for each entry of the cones' support, and `At` is its transpose. `rows` holds the
    same columns cone by cone, arranged for Schur assembly.
    """

    form: "ScaledForm"
    data: DataBatch
    A: Matrix
    At: Matrix
    rows: list[ConeRows]

    @property
    def b(self) -> Array:
        return self.data.b[0]

    @property
    def c(self) -> Array:
        return self.data.c[0]

    @property
    def cones(self) -> ConeProduct:
        return self.form.cones

    def apply(self, x: Array) -> Array:
        """Return A(x) for a flat vector x."""
        return self.A @ x[self.cones.support]

    def adjoint(self, y: Array) -> Array:
        """Return A*(y) as a flat vector."""
        return self.cones.embedded(self.At @ y)

    def schur(self, x: Array, w: Array, M: AnyAssembly) -> AnyAssembly:
        """Add to M the Schur matrix, that of λ ↦ A(triple(x, A*(λ), w)), and return M."""
        for rows, at in zip(self.rows, self.cones.slices, strict=True):
            rows.add_schur(M, x[at], w[at])
        return M


class MovingRows:
    """This applies a matrix that is linear in θ at many times at once, without forming it.

    It stores one constant row for each pair of a term and a row that occurs.
    """

    def __init__(self, A: Tensor, m: int, columns: int) -> None:
        pairs, local = np.unique(A.term * m + A.row, return_inverse=True)
        self.term, self.row = np.divmod(pairs, m)
        self.A = matrix(local, A.col, A.value, (len(pairs), columns))
        self.scatter = matrix(np.arange(len(pairs)), self.row, np.ones(len(pairs)), (len(pairs), m))

    def image(self, theta: Array, x: Array) -> Array:
        """Return A(θ)·x for a batch of θ and x."""
        return times(times(x, turned(self.A)) * theta[:, self.term], self.scatter)

    def adjoint(self, theta: Array, y: Array) -> Array:
        """Return A(θ)ᵀ·y for a batch of θ and y."""
        return times(y[:, self.row] * theta[:, self.term], self.A)


def transposed(A: Matrix) -> Matrix:
    return A.T if isinstance(A, np.ndarray) else A.T.tocsr()


def without_noise(theta: Array, coefficients: Matrix) -> Array:
    """Return θ·coefficients, with exact zeros where the terms cancel but for rounding.

    A solver would scale a row of such noise up, and obey it like any other.
    """
    values = times(theta, coefficients)
    values[np.abs(values) < TERMS_CANCELLED * times(np.abs(theta), abs(coefficients))] = 0.0
    return values


class ScaledForm:
    """This is the scaled standard form as a function of θ; `at` gives its snapshots.

    `typical` holds the magnitudes of θ for which the scaling is chosen. `b`, `c` and `offset` have
    a row for each term. A is the sum of `fixed` and `moving`, which is None if A is constant.

    The form is `splitting.split`, and the methods that unscale lead back to `splitting.whole`.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        typical: Array,
        scaling: Scaling | None = None,
        layout: Layout | None = None,
    ) -> None:
        may_split = layout is None
        layout = layout or Layout.cheapest(coefficients.blocks, coefficients.m)
        may_split = may_split and not layout.has_wide_cliques
        self.splitting = Splitting(coefficients, layout.sparse if may_split else {})
        if self.splitting.pieces:
            coefficients = self.splitting.split
            layout = Layout.cheapest(coefficients.blocks, coefficients.m)
        self.layout, self.m = layout, coefficients.m
        self.dual_reading = coefficients.dual_reading
        A, b, c, offset = coefficients.pieces()
        A_size, b_size, c_size = (abs(piece.value) * typical[piece.term] for piece in (A, b, c))
        if scaling and (len(scaling.rows), len(scaling.columns)) != (self.m, layout.blocks.size):
            scaling = None  # it is that of another splitting
        self.scaling = scaling = scaling or equilibrate(
            Tensor(A.row, A.col, np.zeros_like(A.term), A_size).merged(),
            sums(b.row, b_size, self.m),
            sums(c.col, c_size, layout.blocks.size),
            layout,
            b_has_units=not self.dual_reading,
        )
        terms = len(typical)
        self.value_unit = scaling.primal * scaling.dual
        self.offset = sums(offset.term, offset.value, terms) / self.value_unit
        b_values = b.value * scaling.rows[b.row] / scaling.primal
        self.b = matrix(b.term, b.row, b_values, (terms, self.m))

        c = self._scaled_flat(c.scaled(1 / scaling.dual))
        zeros = np.zeros_like(layout.padding)
        padding_cost = Tensor(row=zeros, col=layout.padding, term=zeros, value=np.ones(len(zeros)))
        c = Tensor.joined([c, padding_cost])
        self.c = matrix(c.term, c.col, c.value, (terms, layout.size))
        self._arrange(self._scaled_flat(A.scaled(scaling.rows[A.row])), terms)

        # Only the form in cliques needs this, which is made from it.
        self.scaled_tensor = coefficients.scaled(scaling) if layout.sparse else None

        _, _, compact_block = scale_indices(layout)
        owner = layout.block[compact_block]
        # What the user's unit 1 is worth in each row, and at least in each block of X and of Z.
        self.row_unit = scaling.rows / scaling.primal
        self.x_unit = 1 / maxima(owner, scaling.primal * scaling.columns, self.cones.count)
        self.z_unit = 1 / maxima(owner, scaling.dual / scaling.columns, self.cones.count)

    def _scaled_flat(self, compact: Tensor) -> Tensor:
        """Scale the columns of a tensor, and move them from compact to flat coordinates."""
        return self.layout.flattened(compact.scaled(self.scaling.columns[compact.col]))

    def _arrange(self, A: Tensor, terms: int) -> None:
        """Store A for products, and arrange it for assembly; nothing large is allocated yet."""
        self.cones = cones = self.layout.product(A.col)
        A = A[A.value != 0].merged()
        # Triplets that differ only in their term share one entry; `_values` maps θ to the entries.
        distinct = np.ones(len(A), bool)
        distinct[1:] = (np.diff(A.row) != 0) | (np.diff(A.col) != 0)
        row, col = A.row[distinct], A.col[distinct]
        self._values = matrix(A.term, distinct.cumsum() - 1, A.value, (terms, len(row)))
        self._entries_of_cone = [
            np.flatnonzero((col >= at.start) & (col < at.stop)) for at in cones.slices
        ]
        self._row_patterns = [
            cone.rows(row[own], col[own] - at.start, self.m)
            for (cone, at), own in zip(cones.pieces, self._entries_of_cone, strict=True)
        ]
        self._sparse_entries: float | None = None
        if eliminations := self.layout.sparse.values():
            self._sparse_entries = len(row) + sum(one.flops for one in eliminations)
        else:
            columns = cones.free + sum(cone.count for cone in self.layout.blocks.curved)
            self._sparse_entries = sparse_entries(row, *cones.groups_of(col), self.m, columns)
        squares = Tensor(A.row, cones.block_of(A.col), A.term, A.value**2).merged()
        # The norm of each row of A within each block.
        self.couplings = MovingRows(
            replace(squares, value=np.sqrt(squares.value)), self.m, cones.count
        )
        if not isinstance(cones.support, slice):
            A = A.moved(col=np.searchsorted(cones.support, A.col))
        self._pattern = (row, A.col[distinct])
        shape = (self.m, cones.support_size)
        fixed, moving = A[A.term == 0], A[A.term > 0]
        self.fixed = matrix(fixed.row, fixed.col, fixed.value, shape)
        self.moving = MovingRows(moving, *shape) if len(moving) else None
        self._operator: tuple[Matrix, Matrix, list[ConeRows], Array] | None = None

    @property
    def is_sparse(self) -> bool:
        """Whether the Newton systems of this form are cheaper as sparse matrices."""
        return self._sparse_entries is not None

    def assembly(self, workspace: Workspace | None = None) -> Assembly:
        """Return an empty assembly of the kind that suits this form."""
        return SparseAssembly(self.m, workspace) if self.is_sparse else DenseAssembly(self.m)

    @property
    def memory(self) -> float:
        """Estimate the bytes of one linearization: M, its saddle system, factors and assembly."""
        assembly = sum(pattern.memory for pattern in self._row_patterns)
        assembly += CONE_ENTRY_BYTES * self.cones.size
        if self._sparse_entries is None:
            return assembly + 8.0 * 4 * (self.m + self.cones.free) ** 2
        return assembly + SPARSE_ENTRY_BYTES * self._sparse_entries

    @property
    def entry_count(self) -> int:
        """The number of entries of A."""
        return len(self._pattern[0])

    @cached_property
    def call_effort(self) -> float:
        """The effort of the cones' own algebra in one factorization, with Python's calls."""
        return CONE_CALLS + sum(CONE_CALLS + cone.effort for cone in self.cones.cones)

    @cached_property
    def effort(self) -> float:
        """The effort of one factorization of the size of the Schur matrix, with its assembly."""
        assembly = sum(pattern.effort() for pattern in self._row_patterns)
        if self._sparse_entries is not None:
            return self.call_effort + assembly + sparse_cost(0.0, self._sparse_entries) / 2
        order, free = self.m + self.cones.free, self.cones.free
        factoring = dense_cost(order) / (1 if free else 2) + MATRIX_PASSES * PASS * order**2
        return self.call_effort + assembly + factoring

    @cached_property
    def _clique_orders(self) -> list[int]:
        """The order of the largest clique of each sparse block, from the last cone backwards."""
        sparse = self.layout.sparse
        return [int(sparse[index].counts.max()) + 1 for index in sorted(sparse, reverse=True)]

    def face_effort(self, partition: Partition, nullity: int = 0) -> float:
        """Estimate the effort of factoring the Newton system of a face."""
        if self.is_sparse:
            # It is ordered anew and pivoted. The estimate holds for ranks up to the order of a
            # clique, which is all that a unique optimum can have.
            sparse = zip(self._clique_orders, partition.faces[::-1], strict=False)
            excess = max([1.0, *(face.ranks[0] / order for order, face in sparse)])
            return self.effort * (4 if nullity else 2) * excess**3
        order = self.m + partition.dimension
        factoring = dense_cost(order) + MATRIX_PASSES * PASS * order**2
        if nullity:
            factoring += factoring + self.effort + NULL_DIRECTION * nullity * order**2
        return self.effort + factoring

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_operator": None}

    def data(self, theta: Array) -> DataBatch:
        """Evaluate b and C for a batch of θ."""
        return DataBatch(theta, times(theta, self.b), times(theta, self.c))

    def at(self, theta: Array) -> Snapshot:
        """Return the snapshot for one θ. A constant A is built once, and shared by all."""
        operator = self._operator
        if operator is None:
            values = without_noise(theta, self._values)
            A = self.fixed
            if self.moving:
                A = matrix(*self._pattern, values, self.fixed.shape)
            loaded = [
                pattern.load(values[own])
                for pattern, own in zip(self._row_patterns, self._entries_of_cone, strict=True)
            ]
            operator = A, transposed(A), loaded, self._without_variables(values)
            self._operator = None if self.moving else operator
        A, At, loaded, empty = operator
        data = self.data(theta[None])
        constants, unit = (data.c, self.z_unit) if self.dual_reading else (data.b, self.row_unit)
        is_met = np.abs(constants[0, empty]) <= MET_WITHOUT_VARIABLES * np.minimum(unit[empty], 1)
        constants[0, empty[is_met]] = 0.0
        return Snapshot(self, data, A, At, loaded)

    def _without_variables(self, values: Array) -> Array:
        """Return the user's equations and inequalities in which these entries of A leave nothing.

        They are rows in the primal reading, and linear columns in the dual one.
        """
        row, col = self._pattern
        lines, count = (col, self.layout.blocks.linear) if self.dual_reading else (row, self.m)
        return np.flatnonzero(np.bincount(lines[values != 0], minlength=count)[:count] == 0)

    def apply(self, theta: Array, supported: Array) -> Array:
        """Return A(X) for a batch of θ and of X on the support."""
        image = times(supported, turned(self.fixed))
        return image + self.moving.image(theta, supported) if self.moving else image

    def apply_magnitudes(self, theta: Array, supported: Array) -> Array:
        """Return the sum of the magnitudes of the terms of A(X), for a batch of θ and of |X|."""
        image = times(supported, abs(self.fixed).T)
        if moving := self.moving:
            by_term = times(supported, abs(moving.A).T) * np.abs(theta[:, moving.term])
            image += times(by_term, moving.scatter)
        return image

    def slack(self, theta: Array, points: Array, c: Array | None = None) -> Array:
        """Return Z = C − A*(y) for a batch of points. If `c` is given, Z overwrites it."""
        y = points[:, : self.m]
        z = times(theta, self.c) if c is None else c
        image = times(y, self.fixed)
        if self.moving:
            image += self.moving.adjoint(theta, y)
        z[:, self.cones.support] -= image
        return z

    def explicit(self, snapshot: Snapshot) -> sp.csr_array:
        """Return the snapshot's A with a column for every entry of the flat vector."""
        A = sp.coo_array(snapshot.A)
        col = A.col if isinstance(self.cones.support, slice) else self.cones.support[A.col]
        return sp.csr_array((A.data, (A.row, col)), shape=(self.m, self.cones.size))

    def unscaled_x(self, x: Array) -> Array:
        """Convert a flat scaled x to the user's units, in compact coordinates."""
        units = self.scaling.primal * self.scaling.columns
        return self.splitting.whole_x(self.layout.entries.pack(x) * units)

    def unscaled_factors(
        self, partition: Partition, points: Array, indices: list[int]
    ) -> list[tuple[Array, Array]]:
        """Return G and S with X = G·S·Gᴴ in the user's units, for some matrices of the split form.

        Both are linear in the points, and have their batch on the first axis.
        """
        layout = self.layout
        blocks, entries = layout.blocks, layout.entries
        spans = consecutive(blocks.matrix_sizes, blocks.vector_size)
        firsts = [own.start for own in self.cones.blocks]
        of_cone, found = {}, []
        for index in indices:
            position = layout.block[blocks.vector_count + index]
            cone = bisect_right(firsts, position) - 1
            face, member, own = partition.faces[cone], position - firsts[cone], spans[index]
            assert isinstance(face, FactoredFace)
            if cone not in of_cone:
                of_cone[cone] = face.factors(points[:, partition.slices[cone]])
            G, S = (factor[:, member] for factor in of_cone[cone])
            diagonal = self.scaling.columns[own][entries.i[own] == entries.j[own]]
            units, rank = np.sqrt(self.scaling.primal * diagonal), face.ranks[member]
            found.append((units[:, None] * G[:, : len(units), :rank], S[:, :rank, :rank]))
        return found

    def unscaled_z(self, z: Array) -> Array:
        """Convert a flat scaled z to the user's units, in compact coordinates."""
        units = self.scaling.dual / self.scaling.columns
        return self.splitting.whole_z(self.layout.entries.pack(z) * units)

    def unscaled_y(self, y: Array) -> Array:
        return (y * (self.scaling.dual * self.scaling.rows))[..., : self.splitting.whole.m]
