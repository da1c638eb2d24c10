"""A snapshot as a smooth problem in factors, which is what the staircase minimises.

Each sparse block is X = Y·Yᴴ, each nonnegative variable a square u², and a free one stays as it
is. All of these form one real vector v. The feasible v are a manifold with the normals J, where J
is the Jacobian of A(X).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, consecutive, largest, reals
from cvxpy_tv.conic.cones import Face, Linear, Partition
from cvxpy_tv.conic.cones.sparse.cone import SparseSemidefinite
from cvxpy_tv.conic.cones.sparse.stack import PatternRows
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.linalg.sparse import SparseAssembly

# A point is on the manifold if its equations hold to this relative error.
ON_MANIFOLD = 1e-12
# Gauss–Newton may take this many steps to the manifold: from a random point, and from a near one.
FIRST_PROJECTION, LATER_PROJECTION = 40, 8
# J·Jᵀ gets this ridge, since redundant equations make it singular.
NORMAL_RIDGE = 1e-13


def has_factors(form: ScaledForm) -> bool:
    """Whether every cone of the form can be written in factors here."""
    return all(isinstance(cone, Linear | SparseSemidefinite) for cone in form.cones.cones)


@dataclass(frozen=True)
class Factors:
    """A value of v: the vector `linear`, and for each sparse block its Y."""

    problem: Snapshot
    linear: Array
    matrices: list[Array]

    @staticmethod
    def of(problem: Snapshot, x: Array, matrices: list[Array]) -> "Factors":
        """Return the factors with these matrices, and the linear entries that x begins with."""
        linear = x[: problem.form.layout.blocks.linear]
        is_square = problem.cones.signed[: len(linear)]
        return Factors(problem, np.where(is_square, np.sqrt(np.abs(linear)), linear), matrices)

    @cached_property
    def blocks(self) -> list[tuple[SparseSemidefinite, slice, PatternRows]]:
        """The cone, the place in the flat vector and the rows of each sparse block."""
        pieces = zip(self.problem.cones.pieces, self.problem.rows, strict=True)
        return [
            (cone, at, rows)
            for (cone, at), rows in pieces
            if isinstance(cone, SparseSemidefinite) and isinstance(rows, PatternRows)
        ]

    @cached_property
    def is_square(self) -> Array:
        return self.problem.cones.signed[: len(self.linear)]

    @cached_property
    def x(self) -> Array:
        pieces = zip(self.blocks, self.matrices, strict=True)
        entries = [cone.stack.entries(Y[None], Y[None]) for (cone, _, _), Y in pieces]
        return np.concatenate([np.where(self.is_square, self.linear**2, self.linear), *entries])

    @cached_property
    def excess(self) -> Array:
        return self.problem.apply(self.x) - self.problem.b

    @cached_property
    def _slopes(self) -> Array:
        return np.where(self.is_square, 2 * self.linear, 1.0)

    @cached_property
    def jacobian(self) -> sp.csr_array:
        problem = self.problem
        columns = [sp.csr_array(problem.A[:, : len(self.linear)]) * self._slopes]
        for (cone, _, rows), Y in zip(self.blocks, self.matrices, strict=True):
            images, shape = rows.images(Y), (problem.form.m, cone.stack.width * Y.size)
            columns.append(sp.csr_array((2 * images.value, (images.row, images.col)), shape=shape))
        return sp.hstack(columns, format="csr")

    @cached_property
    def solve_normal(self) -> Callable[[Array], Array]:
        """The solver for J·Jᵀ."""
        J = self.jacobian
        if np.bincount(J.indices).max(initial=0) <= 1:  # no two equations share an unknown
            diagonal = J.power(2).sum(axis=1) + NORMAL_RIDGE
            return lambda rhs: rhs / diagonal
        M = SparseAssembly(self.problem.form.m)
        M.add_gram(J, np.ones(J.shape[1]))
        M.add_diagonal(NORMAL_RIDGE)
        return M.interior(np.zeros((M.m, 0))).solve

    def joined(self, linear: Array, matrices: list[Array]) -> Array:
        """Lay out a vector like v: the linear entries, and then the columns of each matrix."""
        return np.concatenate([linear, *(reals(Y.T, 2) for Y in matrices)])

    def parts(self, v: Array) -> tuple[Array, list[Array]]:
        """Undo `joined`."""
        sizes = [len(self.linear), *(Y.size * Y.itemsize // 8 for Y in self.matrices)]
        linear, *flat = (v[own] for own in consecutive(sizes))
        pairs = zip(flat, self.matrices, strict=True)
        return linear, [own.view(Y.dtype).reshape(Y.shape[::-1]).T for own, Y in pairs]

    def moved(self, step: Array) -> "Factors":
        linear, matrices = self.parts(step)
        pairs = zip(self.matrices, matrices, strict=True)
        return Factors(self.problem, self.linear + linear, [Y + change for Y, change in pairs])

    def gradient(self, z: Array) -> Array:
        """Return the gradient of ⟨z, x⟩ in v."""
        pieces = zip(self.blocks, self.matrices, strict=True)
        products = [2 * (cone.stack.matrix(z[at]) @ Y) for (cone, at, _), Y in pieces]
        return self.joined(z[: len(self.linear)] * self._slopes, products)

    def multipliers(self) -> Array:
        """Return the y that makes the gradient of the Lagrangian least."""
        return self.solve_normal(self.jacobian @ self.gradient(self.problem.c))

    def tangent(self, v: Array) -> Array:
        return v - self.jacobian.T @ self.solve_normal(self.jacobian @ v)

    def blockwise(
        self, weights: Array, maps: Sequence[Callable[[Array], Array]], v: Array
    ) -> Array:
        """Multiply the linear entries of v by weights, and apply a map to each of its matrices."""
        linear, matrices = self.parts(v)
        return self.joined(weights * linear, [f(Y) for f, Y in zip(maps, matrices, strict=True)])

    def on_manifold(self, patience: int) -> "Factors | None":
        """Return the nearest feasible factors by Gauss–Newton steps, or None if those fail."""
        factors, sizes = self, 1 + np.abs(self.problem.b)
        for _ in range(patience):
            if not (error := largest(factors.excess / sizes)) > ON_MANIFOLD:
                return factors if np.isfinite(error) else None
            factors = factors.moved(-factors.jacobian.T @ factors.solve_normal(factors.excess))
        return None

    def point(self, y: Array) -> tuple[Partition, Array]:
        """Return a partition and a point for these factors, which make no claim about ranks."""
        cones = self.problem.cones
        pieces: list[tuple[Face, Array]] = []
        if len(self.linear):
            pieces.append(cones.cones[0].whole(self.x[: len(self.linear)]))
        pairs = zip(self.blocks, self.matrices, strict=True)
        return cones.joined(y, pieces + [cone.of_factor(Y) for (cone, _, _), Y in pairs])
