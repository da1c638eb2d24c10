"""The standard form that the solver and the tracker work on, equilibrated and in flat vectors.

    minimise ⟨C, X⟩ subject to A(X) = b, X ∈ K;     maximise bᵀλ subject to Z = C − A*(λ) ∈ K*.

Free variables are a part of K. A, b and C are linear in the terms θ(t), of which θ₀ is 1. In code
the multipliers λ are called y.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, matrix, maxima, sums, times
from .cones import ConeProduct, ConeRows
from .layout import Blocks, Layout, stacks
from .scaling import equilibrate, scale_indices
from .tensor import Tensor


@dataclass(frozen=True)
class Coefficients:
    """A standard form in the user's units and compact coordinates.

    `tensor` is [A b; C offset]. With `dual_reading` the user's problem is the second of the pair.
    """

    tensor: Tensor
    m: int
    blocks: Blocks
    dual_reading: bool

    def pieces(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A, b, C and the offset of the objective."""
        tensor = self.tensor
        cost, constant = tensor.row == self.m, tensor.col == self.blocks.size
        A, b = tensor[~cost & ~constant], tensor[~cost & constant]
        return A, b, tensor[cost & ~constant], tensor[cost & constant]


@dataclass(frozen=True)
class DataBatch:
    """The data at a batch of times, along the first axis."""

    theta: Array
    b: Array
    c: Array


@dataclass(frozen=True)
class Snapshot:
    """The problem at one time. A has a column for each entry of the cones' support."""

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
        return self.A @ x[self.cones.support]

    def adjoint(self, y: Array) -> Array:
        return self.cones.embedded(self.At @ y)

    def schur(self, x: Array, w: Array) -> Array:
        """The matrix of λ ↦ A(triple(x, A*(λ), w))."""
        M = np.zeros((self.form.m, self.form.m))
        for rows, at in zip(self.rows, self.cones.slices, strict=True):
            rows.add_schur(M, x[at], w[at])
        return M


class MovingRows:
    """A matrix that depends on θ, as one constant row for each pair of a term and a row."""

    def __init__(self, A: Tensor, m: int, columns: int) -> None:
        pairs, local = np.unique(A.term * m + A.row, return_inverse=True)
        self.term, self.row = np.divmod(pairs, m)
        self.A = matrix(local, A.col, A.value, (len(pairs), columns))
        self.scatter = matrix(np.arange(len(pairs)), self.row, np.ones(len(pairs)), (len(pairs), m))

    def image(self, theta: Array, x: Array) -> Array:
        return times(times(x, self.A.T) * theta[:, self.term], self.scatter)

    def adjoint(self, theta: Array, y: Array) -> Array:
        return times(y[:, self.row] * theta[:, self.term], self.A)


def transposed(A: Matrix) -> Matrix:
    return A.T if isinstance(A, np.ndarray) else A.T.tocsr()


class ScaledForm:
    """`typical` holds the magnitudes of θ for which the data are equilibrated."""

    def __init__(self, coefficients: Coefficients, typical: Array) -> None:
        self.m, self.dual_reading = coefficients.m, coefficients.dual_reading
        self.layout = layout = Layout(coefficients.blocks, stacks(coefficients.blocks.psd))
        A, b, c, offset = coefficients.pieces()
        sizes = [abs(piece.value) * typical[piece.term] for piece in (A, b, c)]
        self.scaling = scaling = equilibrate(
            Tensor(A.row, A.col, 0 * A.term, sizes[0]).merged(),
            sums(b.row, sizes[1], self.m),
            sums(c.col, sizes[2], layout.blocks.size),
            layout,
            b_has_units=not self.dual_reading,
        )
        self.value_unit, terms = scaling.primal * scaling.dual, len(typical)
        self.offset = sums(offset.term, offset.value, terms) / self.value_unit
        b_values = b.value * scaling.rows[b.row] / scaling.primal
        self.b = matrix(b.term, b.row, b_values, (terms, self.m))

        c = self._flat(c.scaled(1 / scaling.dual))
        pad = layout.padding
        c = Tensor.joined([c, Tensor(0 * pad, pad, 0 * pad, np.ones(len(pad)))])
        self.c = matrix(c.term, c.col, c.value, (terms, layout.size))
        self._arrange(self._flat(A.scaled(scaling.rows[A.row])), terms)

        owner = layout.block[scale_indices(layout)[2]]
        # What the user's unit 1 is worth in each row, and at least in each block of X and of Z.
        self.row_unit = scaling.rows / scaling.primal
        self.x_unit = 1 / maxima(owner, scaling.primal * scaling.columns, self.cones.count)
        self.z_unit = 1 / maxima(owner, scaling.dual / scaling.columns, self.cones.count)

    def _flat(self, compact: Tensor) -> Tensor:
        return self.layout.flattened(compact.scaled(self.scaling.columns[compact.col]))

    def _arrange(self, A: Tensor, terms: int) -> None:
        """Store A for products, and plan its assembly; nothing large is allocated yet."""
        self.cones = cones = self.layout.product(A.col)
        A = A[A.value != 0].merged()
        distinct = np.ones(len(A), bool)
        distinct[1:] = (np.diff(A.row) != 0) | (np.diff(A.col) != 0)
        row, col = A.row[distinct], A.col[distinct]
        self._values = matrix(A.term, distinct.cumsum() - 1, A.value, (terms, len(row)))
        self._own = [np.flatnonzero((col >= at.start) & (col < at.stop)) for at in cones.slices]
        self._plans = [
            cone.rows(row[own], col[own] - at.start, self.m)
            for (cone, at), own in zip(cones.pieces, self._own, strict=True)
        ]
        squares = Tensor(A.row, cones.block_of(A.col), A.term, A.value**2).merged()
        # The norm of each row of A within each block.
        self.couplings = MovingRows(
            replace(squares, value=np.sqrt(squares.value)), self.m, cones.count
        )
        if not isinstance(cones.support, slice):
            A = A.moved(col=np.searchsorted(cones.support, A.col))
        self._pattern, shape = (row, A.col[distinct]), (self.m, cones.support_size)
        fixed, moving = A[A.term == 0], A[A.term > 0]
        self.fixed = matrix(fixed.row, fixed.col, fixed.value, shape)
        self.moving = MovingRows(moving, *shape) if len(moving) else None
        self._operator: tuple[Matrix, Matrix, list[ConeRows]] | None = None

    @property
    def memory(self) -> float:
        """Bytes that one linearisation takes: M, the system around it, its factors and assembly."""
        return 8.0 * 4 * (self.m + self.cones.free) ** 2 + sum(plan.memory for plan in self._plans)

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_operator": None}

    def data(self, theta: Array) -> DataBatch:
        return DataBatch(theta, times(theta, self.b), times(theta, self.c))

    def at(self, theta: Array) -> Snapshot:
        operator = self._operator
        if operator is None:
            values = times(theta, self._values)
            A = self.fixed
            if self.moving:
                A = matrix(*self._pattern, values, self.fixed.shape)
            loaded = [
                plan.load(values[own]) for plan, own in zip(self._plans, self._own, strict=True)
            ]
            operator = A, transposed(A), loaded
            self._operator = None if self.moving else operator
        return Snapshot(self, self.data(theta[None]), *operator)

    def apply(self, theta: Array, supported: Array) -> Array:
        """A(X) for a batch."""
        image = times(supported, self.fixed.T)
        return image + self.moving.image(theta, supported) if self.moving else image

    def slack(self, theta: Array, points: Array, c: Array | None = None) -> Array:
        """Z for a batch of points. If C is given, it becomes Z."""
        y, z = points[:, : self.m], times(theta, self.c) if c is None else c
        image = times(y, self.fixed)
        if self.moving:
            image += self.moving.adjoint(theta, y)
        z[:, self.cones.support] -= image
        return z

    def explicit(self, snapshot: Snapshot) -> sp.csr_array:
        """A with a column for every entry of the flat vector."""
        A = sp.coo_array(snapshot.A)
        col = A.col if isinstance(self.cones.support, slice) else self.cones.support[A.col]
        return sp.csr_array((A.data, (A.row, col)), shape=(self.m, self.cones.size))

    def unscaled_x(self, x: Array) -> Array:
        """From the flat scaled vector to the user's units in compact coordinates."""
        return self.layout.entries.pack(x) * (self.scaling.primal * self.scaling.columns)

    def unscaled_z(self, z: Array) -> Array:
        return self.layout.entries.pack(z) * (self.scaling.dual / self.scaling.columns)

    def unscaled_y(self, y: Array) -> Array:
        return y * (self.scaling.dual * self.scaling.rows)
