"""The standard form that the solver and the tracker work on, scaled and in flat vectors.

    minimize ⟨C, X⟩ subject to A(X) = b, X ∈ K;     maximize bᵀλ subject to Z = C − A*(λ) ∈ K*.

Free variables are a part of K. A, b and C are linear in the terms θ(t), of which θ₀ is 1. In code
the multipliers λ are called y.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, dense, matrix, sums, times, turned
from .coefficients import Coefficients
from .cones import ConeProduct, ConeRows
from .effort import MILLISECOND, PASS
from .layout import Layout
from .linalg.base import Assembly
from .linalg.choice import sparse_entries
from .linalg.cost import dense_cost, sparse_cost
from .linalg.dense import DenseAssembly
from .linalg.quasidefinite import Workspace
from .linalg.sparse import SparseAssembly
from .machine import available_memory
from .moving import Entries, Magnitudes, MovingRows
from .reduction import Chain, Reduction, Solution, Weights
from .scaling import Scaling, equilibrate
from .tensor import Tensor
from .vertex_cut import VertexCut

AnyAssembly = TypeVar("AnyAssembly", bound=Assembly)
# An entry of a sparse factor takes about this many bytes, with its indices and its copies.
SPARSE_ENTRY_BYTES = 100.0
# The iterates and the scalings of a solver take about this many for each entry of the cones.
CONE_ENTRY_BYTES = 150.0
# Solvers are not shown a constraint without variables, such as 0 = 1e-12, that holds this closely:
# it would be a perfect proof of infeasibility. The certificate still measures it.
MET_WITHOUT_VARIABLES = 1e-9
# The effort of Python's calls in a factorization, once for the whole and once for each cone.
CONE_CALLS = 0.3 * MILLISECOND
# The passes over a dense Newton matrix.
MATRIX_PASSES = 6


@dataclass(frozen=True)
class DataBatch:
    """θ, b and C at a batch of times, along the first axis."""

    theta: Array
    b: Array
    c: Array


@dataclass(frozen=True)
class Ones:
    """What the user's 1 is worth in the scaled problem: in its rows and columns, in x and in y."""

    rows: Array
    columns: Array
    x: Array
    y: Array


@dataclass(frozen=True)
class Snapshot:
    """The scaled standard form at one time.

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


class FaceReduction(Reduction):
    """A reduction of the `whole` form to a face of its cone, as the reduced form needs to know it.

    A face that `lasts` holds for every θ. If it `is_moving`, the reduced form has further terms.
    """

    whole: "ScaledForm"
    lasts: bool
    is_moving: bool

    @abstractmethod
    def extended(self, theta: Array) -> Array:
        """Return the terms of the reduced form, for a batch of those of the whole one."""

    @abstractmethod
    def whole_ranks(self, theta: Array, ranks: Array) -> Array:
        """Return the ranks of the blocks of X in the whole form, for those in the reduced one."""


class ScaledForm:
    """The scaled standard form as a function of θ; `at` gives its snapshots.

    `typical` holds the magnitudes of θ for which the scaling is chosen. `b`, `c` and `offset` have
    a row for each term. A is the sum of `fixed` and `moving`, which is None if A is constant.

    The given `coefficients` pass through the `cut` and the `scaling`. They are the compiler's own,
    unless they are those of a `face`. `scaled_for` holds sizes of the data, to measure drift by.
    """

    scaled_for: Array | None = None

    def __init__(
        self,
        coefficients: Coefficients,
        typical: Array,
        scaling: Scaling | None = None,
        layout: Layout | None = None,
        face: FaceReduction | None = None,
    ) -> None:
        self.coefficients, self.typical, self.face = coefficients, typical, face
        may_cut = layout is None
        layout = layout or Layout.cheapest(coefficients.blocks, coefficients.m)
        self.cut = VertexCut(layout.sparse if may_cut and not layout.has_wide_cliques else {})
        coefficients = self.cut.apply(coefficients)
        if self.cut.pieces:
            layout = Layout.cheapest(coefficients.blocks, coefficients.m)
        self.layout, self.m, self.dual_reading = layout, coefficients.m, coefficients.dual_reading
        self.scaling = scaling = scaling or equilibrate(coefficients, typical, layout)
        self.value_unit = scaling.primal * scaling.dual

        A, b, c, offset = scaling.apply(coefficients).pieces()
        terms, zeros = len(typical), np.zeros_like(layout.padding)
        self.offset = sums(offset.term, offset.value, terms)
        self.b = matrix(b.term, b.row, b.value, (terms, self.m))
        padding_cost = Tensor(row=zeros, col=layout.padding, term=zeros, value=np.ones(len(zeros)))
        c = Tensor.joined([layout.flattened(c), padding_cost])
        self.c = matrix(c.term, c.col, c.value, (terms, layout.size))
        self._arrange(layout.flattened(A), terms)
        # Rotated cones are measured in p and q, so their entries are listed once more.
        self._measured = self._entries
        if layout.blocks.rotated:
            self._measured = Entries(self._supported(layout.unrotated(A)), terms)

    def _supported(self, A: Tensor) -> Tensor:
        """Merge a tensor with flat columns, and number those within the support."""
        A, support = A[A.value != 0].merged(), self.cones.support
        return A if isinstance(support, slice) else A.moved(col=np.searchsorted(support, A.col))

    def _arrange(self, A: Tensor, terms: int) -> None:
        """Store A for products, and arrange it for assembly; nothing large is allocated yet."""
        self.cones = cones = self.layout.product(A.col)
        A = self._supported(A)
        self._entries = Entries(A, terms)
        row, col, self.entry_count = self._entries.row, self._entries.col, len(self._entries)
        if not isinstance(cones.support, slice):
            col = cones.support[col]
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
        shape = (self.m, cones.support_size)
        fixed, moving = A[A.term == 0], A[A.term > 0]
        self.fixed = matrix(fixed.row, fixed.col, fixed.value, shape)
        self.moving = MovingRows(moving, *shape) if len(moving) else None
        self._operator: tuple[Matrix, Matrix, list[ConeRows], Array] | None = None

    @property
    def faces(self) -> list[FaceReduction]:
        """The facial reductions that lead from the compiler's coefficients to this form's."""
        return [*self.face.whole.faces, self.face] if self.face else []

    @property
    def whole(self) -> "ScaledForm":
        """The form before any facial reduction."""
        return self.faces[0].whole if self.face else self

    @property
    def lasts(self) -> bool:
        """Whether the form holds at every time."""
        return all(face.lasts for face in self.faces)

    def extended(self, theta: Array) -> Array:
        """Return this form's terms, for a batch of the compiler's."""
        return self.faces[0].extended(theta) if self.face else theta

    def original(self, solution: Solution) -> Solution:
        """Take a solution with a flat x back to the compiler's coefficients."""
        compact = replace(solution, x=self.layout.pack(solution.x))
        return Chain([*self.faces, self.cut, self.scaling]).invert(compact)

    def transposed(self, weights: Weights) -> Weights:
        """Apply the transpose of `original`."""
        weights = Chain([*self.faces, self.cut, self.scaling]).transposed(weights)
        return replace(weights, x=self.layout.unpack(weights.x))

    def original_ranks(self, theta: Array, ranks: Array) -> Array:
        """Return the rank of X in each block of the compiler's coefficients."""
        ranks = self.cut.whole_ranks(ranks[self.layout.block])
        for face in reversed(self.faces):
            ranks = face.whole_ranks(theta, ranks)
        return ranks

    def scaled(self, solution: Solution) -> Solution:
        """Return a solution of the given coefficients, which were not cut, with a flat scaled x."""
        x = self.layout.unpack(solution.x / self.scaling.x_units)
        return replace(solution, x=x, y=solution.y / self.scaling.y_units)

    @cached_property
    def fits(self) -> bool:
        """Whether a linearization fits in memory."""
        return self.memory <= available_memory()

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

    def line_lengths(self) -> tuple[Array, Array]:
        """Count the entries in each row and in each column of A."""
        return 1.0 * np.bincount(self._entries.row), 1.0 * np.bincount(self._entries.col)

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

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_operator": None}

    def data(self, theta: Array) -> DataBatch:
        """Evaluate b and C for a batch of θ."""
        return DataBatch(theta, times(theta, self.b), times(theta, self.c))

    def at(self, theta: Array) -> Snapshot:
        """Return the snapshot for one θ. A constant A is built once, and shared by all."""
        operator = self._operator
        if operator is None:
            values = self._entries.values(theta)
            A = self.fixed
            if self.moving:
                A = matrix(self._entries.row, self._entries.col, values, self.fixed.shape)
            loaded = [
                pattern.load(values[own])
                for pattern, own in zip(self._row_patterns, self._entries_of_cone, strict=True)
            ]
            At = A.T if isinstance(A, np.ndarray) else A.T.tocsr()
            operator = A, At, loaded, self._without_variables(values)
            self._operator = None if self.moving else operator
        A, At, loaded, empty = operator
        data = self.data(theta[None])
        if len(empty):
            constants = data.c[0] if self.dual_reading else data.b[0]
            ones = (self.ones.columns if self.dual_reading else self.ones.rows)[empty]
            constants[empty[np.abs(constants[empty]) <= MET_WITHOUT_VARIABLES * ones]] = 0.0
        return Snapshot(self, data, A, At, loaded)

    def _without_variables(self, values: Array) -> Array:
        """Return the user's equations and inequalities in which these entries of A leave nothing.

        They are rows in the primal reading, and linear columns in the dual one.
        """
        row, col = self._entries.row, self._entries.col
        lines, count = (col, self.layout.blocks.linear) if self.dual_reading else (row, self.m)
        return np.flatnonzero(np.bincount(lines[values != 0], minlength=count)[:count] == 0)

    def apply(self, theta: Array, supported: Array) -> Array:
        """Return A(X) for a batch of θ and of X on the support."""
        image = times(supported, turned(self.fixed))
        return image + self.moving.image(theta, supported) if self.moving else image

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

    def constant_terms(self, theta: Array) -> tuple[Array, Array]:
        """Return the magnitudes of the terms in θ of b, and of C on the support, for a batch."""
        of_b, of_c = self._absolute_constants
        return times(np.abs(theta), of_b), times(np.abs(theta), of_c)

    @cached_property
    def _absolute_constants(self) -> tuple[Matrix, Matrix]:
        return abs(self.b), abs(self.c[:, self.cones.support])

    @cached_property
    def term_sizes(self) -> Array:
        """For each term, its largest magnitude in b and that in C."""
        return np.array([dense(abs(data).max(axis=1)).ravel() for data in (self.b, self.c)])

    def has_cost(self, c: Array) -> Array:
        """Tell for each C of a batch whether it has an entry beside the costs of the padding."""
        padding = self.layout.padding
        if len(padding):
            c = c.copy()
            c[:, padding] = 0.0
        return np.vecdot(c, c) > 0

    def magnitudes(self, theta: Array, of_terms: bool = False) -> Magnitudes:
        """Return |A| on the support for a batch of θ, or else the sums `of_terms` in θ."""
        if not self.moving:
            return self._constant_magnitudes
        values = self._measured.bounds(theta) if of_terms else self._measured.values(theta)
        return Magnitudes.of(self._measured, values, self.fixed.shape)

    @cached_property
    def _constant_magnitudes(self) -> Magnitudes:
        values = self._measured.values(self.typical[None])
        return Magnitudes.of(self._measured, values, self.fixed.shape)

    @cached_property
    def ones(self) -> Ones:
        scaling = self.scaling
        x, columns = map(self.on_support, (1 / scaling.x_units, scaling.columns / scaling.dual))
        return Ones(scaling.rows / scaling.primal, columns, x, 1 / scaling.y_units)

    def on_support(self, factors: Array) -> Array:
        """Spread a factor for each compact column over the support; the padding gets one."""
        entries, flat = self.layout.entries, np.ones(self.layout.size)
        flat[entries.upper] = flat[entries.lower] = factors
        return flat[self.cones.support]

    @cached_property
    def is_slack(self) -> Array:
        """A mask of the entries of the support that are slack variables."""
        return self.on_support(self.cut.split.slack_columns() - 1.0) == 0
