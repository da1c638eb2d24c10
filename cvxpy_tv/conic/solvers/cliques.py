"""A form with sparse blocks, rewritten in their cliques for solvers that need dense blocks.

On a chordal pattern, X can be completed to a semidefinite matrix exactly when its submatrix on
each maximal clique is semidefinite (Grone, Johnson, Sá and Wolkowicz). So each clique becomes a
small block, and further equations make it agree with its parent where the two overlap.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.coefficients import Coefficients
from cvxpy_tv.conic.cones import Face, Partition
from cvxpy_tv.conic.cones.sparse.cone import SparseSemidefinite
from cvxpy_tv.conic.cones.sparse.elimination import Elimination
from cvxpy_tv.conic.cones.triangle import triangle
from cvxpy_tv.conic.form import DataBatch, ScaledForm, Snapshot
from cvxpy_tv.conic.layout import Blocks, svec_size
from cvxpy_tv.conic.scaling import Scaling
from cvxpy_tv.conic.tensor import Tensor

from .completion import CentralCompletion
from .factorized import LATER_PROJECTION, Factors, has_factors

# A projection may add this multiple of the wanted error to the relative gap.
PROJECTION_GAP = 5.0


def clique_entries(form: ScaledForm) -> float:
    """Estimate the entries of the Schur matrix of the form in cliques, without making that."""
    layout = form.layout
    return sum(one.clique_entries(layout.blocks.psd[k][1]) for k, one in layout.sparse.items())


class CliqueTree:
    """The places of the cliques of one sparse block in a compact vector, from `start` on."""

    def __init__(self, elimination: Elimination, hermitian: bool, start: int) -> None:
        self.hermitian, self.step_of = hermitian, elimination.step_of
        self.cliques, self.home = elimination.cliques()
        self.orders = np.array([len(clique.vertices) for clique in self.cliques])
        sizes = np.array([svec_size(order, hermitian) for order in self.orders])
        self.starts, self.end = start + sizes.cumsum() - sizes, start + int(sizes.sum())
        self._n = len(self.home)
        self._members = np.concatenate(
            [k * self._n + c.vertices for k, c in enumerate(self.cliques)]
        )

    def column(self, clique: Array, i: Array, j: Array, imaginary: Array) -> Array:
        """Return the compact column of a part of entry (i, j), i ≤ j, in the given cliques."""
        first = np.searchsorted(self._members, clique * self._n)
        a, b = (np.searchsorted(self._members, clique * self._n + v) - first for v in (i, j))
        order = self.orders[clique]
        real = a * order - a * (a + 1) // 2 + b
        return self.starts[clique] + real + imaginary * (order * (order + 1) // 2 - a - 1)

    def owner(self, i: Array, j: Array) -> Array:
        """Return a clique that holds each entry of the pattern."""
        return self.home[np.where(self.step_of[i] < self.step_of[j], i, j)]

    def overlaps(self) -> tuple[Array, Array]:
        """Return the pairs of columns that must agree: one in a clique, and one in its parent."""
        tables = [np.zeros((5, 0), int)]
        for number, clique in enumerate(self.cliques):
            shared = clique.vertices[clique.shared]
            own = triangle(len(shared), self.hermitian)
            columns = number, clique.parent, shared[own.i], shared[own.j], own.imaginary
            tables.append(np.array(np.broadcast_arrays(*columns)))
        child, parent, *entry = np.hstack(tables)
        return self.column(child, *entry), self.column(parent, *entry)

    @cached_property
    def _originals(self) -> Array:
        """For each column, its copy in the clique nearest to the root.

        Copies must agree to rounding, since a completion divides by eigenvalues as small as a
        solver's error.
        """
        original, (child, parent) = np.arange(self.end), self.overlaps()
        original[child] = parent
        while not np.array_equal(original, farther := original[original]):
            original = farther
        return original

    def completion(self, compact: Array, agreeing: bool) -> CentralCompletion:
        """Return the completion of the cliques that a compact vector holds.

        Made `agreeing`, they keep the digits of an accurate solution. Left as they are, each keeps
        its own small eigenvalues, which is the better start for Newton's method.
        """
        if agreeing:
            compact = compact[self._originals]
        matrices: dict[int, Array] = {}
        width, dtype = (2, complex) if self.hermitian else (1, float)
        for order in np.unique(self.orders).tolist():
            chosen, own = np.flatnonzero(self.orders == order), triangle(order, self.hermitian)
            coordinates = compact[self.starts[chosen, None] + np.arange(len(own))]
            X = own.unpack(coordinates, width * order**2).view(dtype).reshape(-1, order, order)
            matrices.update(zip(chosen.tolist(), X, strict=True))
        ordered = [matrices[k] for k in range(len(matrices))]
        return CentralCompletion(self._n, self.cliques, ordered, agreeing)


class CliqueForm:
    """The `form` in cliques of an `original` one, with the translation between the two."""

    def __init__(self, original: ScaledForm) -> None:
        self.original = original
        layout, blocks = original.layout, original.layout.blocks
        psd: list[tuple[int, bool]] = []
        self.trees: dict[int, CliqueTree] = {}
        # `column` tells where each compact column of the original goes.
        self.column, size = np.arange(blocks.size), blocks.vector_size
        for index, own in enumerate(consecutive(blocks.matrix_sizes, size)):
            n, hermitian = blocks.psd[index]
            if index in layout.sparse:
                tree = self.trees[index] = CliqueTree(layout.sparse[index], hermitian, size)
                i, j, imaginary = (
                    v[own] for v in (layout.entries.i, layout.entries.j, layout.entries.imaginary)
                )
                self.column[own] = tree.column(tree.owner(i, j), i, j, imaginary)
                psd += [(order, hermitian) for order in tree.orders.tolist()]
                size = tree.end
            else:
                self.column[own] += size - own.start
                psd.append((n, hermitian))
                size += svec_size(n, hermitian)
        self.form = self._form(replace(blocks, psd=tuple(psd), patterns={}))

    def _form(self, blocks: Blocks) -> ScaledForm:
        original = self.original
        child, parent = np.hstack([tree.overlaps() for tree in self.trees.values()])
        rows, m = original.m + np.arange(len(child)), original.m + len(child)
        tensor = original.scaling.apply(original.cut.split).tensor
        row = np.where(tensor.row == original.m, m, tensor.row)
        agree = Tensor(rows, child, np.zeros_like(rows), np.ones(len(rows)))
        moved = tensor.moved(row, np.append(self.column, blocks.size)[tensor.col])
        tensor = Tensor.joined([moved, agree, agree.scaled(-1).moved(col=parent)])
        coefficients = Coefficients(tensor, m, blocks, original.dual_reading)
        return ScaledForm(coefficients, original.typical, Scaling.identity(m, blocks))

    def expanded(self, problem: Snapshot) -> Snapshot:
        """Return a snapshot of the original in cliques; its b and C may have been replaced."""
        layout, theta = self.form.layout, problem.data.theta
        b, c = np.zeros(self.form.m), np.zeros(layout.blocks.size)
        b[: self.original.m] = problem.b
        c[self.column] = self.original.layout.entries.pack(problem.c)
        flat = layout.entries.unpack(c, layout.size)
        flat[layout.padding] = 1
        return replace(self.form.at(theta[0]), data=DataBatch(theta, b[None], flat[None]))

    def restricted(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the flat x and the y of the original, for those in cliques."""
        layout = self.original.layout
        compact = self.form.layout.entries.pack(x)[self.column]
        return layout.entries.unpack(compact, layout.size), y[: self.original.m]

    def point(
        self, problem: Snapshot, x: Array, y: Array, error: float | None = None
    ) -> tuple[Partition, Array]:
        """Return the partition and the point of the original, with X completed to a factor.

        That keeps X to the given `error`. Without one it is only a start for Newton's method.
        """
        cones, compact = self.original.cones, self.form.layout.entries.pack(x)
        x, y = self.restricted(x, y)
        z, agreeing = problem.c - problem.adjoint(y), error is not None
        completions = [tree.completion(compact, agreeing) for tree in self.trees.values()]
        if error is not None and (factors := projected(problem, x, y, completions, error)):
            return factors.point(y)
        pieces: list[tuple[Face, Array]] = []
        for cone, at in cones.pieces:
            if not isinstance(cone, SparseSemidefinite):
                pieces.append(cone.whole(x[at]))
            elif error is None:
                Y = completions.pop(0).leading_factor(cone.stack.matrix(z[at]))
                pieces.append(cone.of_factor(Y))
            else:
                pieces.append(cone.of_factor(completions.pop(0).faithful_factor(error)))
        return cones.joined(y, pieces)


def projected(
    problem: Snapshot, x: Array, y: Array, completions: list[CentralCompletion], error: float
) -> Factors | None:
    """Return narrow factors that meet the equations, or None if that widens the gap too far.

    Moving a factor keeps X semidefinite, and changes the gap by about the square of the move.
    So this removes what a solver has left of the residual, and X need be kept only to √error.
    """
    if not has_factors(problem.form):
        return None
    matrices = [completion.faithful_factor(np.sqrt(error)) for completion in completions]
    if not (factors := Factors.of(problem, x, matrices).on_manifold(LATER_PROJECTION)):
        return None
    added_gap = (problem.c - problem.adjoint(y)) @ (factors.x - x)
    return factors if added_gap <= PROJECTION_GAP * error * (1 + abs(problem.b @ y)) else None
