"""The search for a W in the cone that is orthogonal to every feasible X, or every feasible Z.

Such a W *exposes* a face. For X it is −A*(y) with bᵀy = 0. For Z it has A(W) = 0 and ⟨C, W⟩ = 0.
It is the dual solution of the problem that looks for a Slater point.

A face that is off by δ changes the value by δ, but these conditions only by δ². So W is refined to
rounding together with a feasible point of the highest rank, whose product with W is linear in δ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.conic.farkas import relative_gain, violation
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.margin import MarginProblem
from cvxpy_tv.conic.outcome import INFEASIBLE, OPTIMAL, UNBOUNDED, SolverAnswer
from cvxpy_tv.conic.solvers.boundary import BoundaryNewton
from cvxpy_tv.conic.solvers.interior_point import InteriorPoint

# The search for a Slater point goes to the first error. A margin below the second is none.
SEARCH_ACCURACY, NO_MARGIN = 1e-9, 1e-7
# The conditions on W hold if they do to this share of their terms: once Newton's method has
# converged, and for a W that has only been rounded or carried over from another time.
CONVERGED, EXACT = 1e-13, 4e-15
# Eigenvalues are that exact up to this order.
EXACT_ORDER = 10
# An eigenvalue of W up to the first share of the largest is zero, and from the second on positive.
ZERO_SHARE, POSITIVE_SHARE = 1e-12, 1e-7
# Where Newton's method does not converge, entries below this share of the largest are dropped.
SMALL_ENTRY = 1e-3
# The values of `of_z`: a face of X is looked for first.
BOTH_SIDES = (False, True)


@dataclass(frozen=True)
class Exposing:
    """An exposing vector: the multipliers `vector` for a face of X; or, if `of_z`, W itself."""

    of_z: bool
    vector: Array

    def matrix(self, problem: Snapshot) -> Array:
        """Return W as a flat vector."""
        return self.vector if self.of_z else -problem.adjoint(self.vector)

    def projector(self, problem: Snapshot, rounding: float = EXACT) -> Array | None:
        """Return W with its positive eigenvalues set to one; None unless it exposes a face here."""
        cones, W, sizes = problem.cones, self.matrix(problem), np.abs(self.vector)
        # W is a Farkas ray that gains nothing. Like a ray, it must hold whatever the units.
        if self.of_z:
            ray = SolverAnswer(UNBOUNDED, W, np.zeros(problem.form.m))
            terms = largest(abs(problem.A) @ sizes[cones.support])
        else:
            ray, terms = (
                SolverAnswer(INFEASIBLE, 0 * W, self.vector),
                largest(abs(problem.At) @ sizes),
            )
        # The error of an eigenvalue grows with the order of its matrix.
        growth = max([1.0, *(n / EXACT_ORDER for n, _ in problem.form.layout.blocks.psd)])
        outside = violation(problem, ray, of_terms=True) / growth
        if not max(abs(relative_gain(problem, ray)), outside) <= rounding:
            return None
        values = cones.spectrum(cones.identity(), W)
        top = float(values.max(initial=0.0))
        is_unclear = (values > ZERO_SHARE * top) & (values < POSITIVE_SHARE * top)
        if not top > POSITIVE_SHARE * terms or is_unclear.any():
            return None
        projector = cones.mapped(W, lambda values: 1.0 * (values > ZERO_SHARE * top))
        projector[: cones.free] = 0
        return np.where(np.abs(projector) > EXACT, projector, 0.0)

    def is_constant(self, form: ScaledForm) -> bool:
        """Whether it exposes the same face for every θ."""
        moving, vector = form.moving, self.vector
        data = (form.c if self.of_z else form.b)[1:]
        products = [(data, vector)]
        if moving and self.of_z:
            products.append((moving.A, vector[form.cones.support]))
        elif moving and vector[moving.row].any():
            return False
        return all((abs(A @ v) <= CONVERGED * (abs(A) @ abs(v))).all() for A, v in products)


def exposed_face(
    problem: Snapshot, work: WorkCounts, sides: Sequence[bool] = BOTH_SIDES
) -> tuple[Exposing, Array] | None:
    """Return what exposes a face of X or of Z, and its projector; None if both have an interior."""
    cones = problem.cones
    if problem.form.layout.blocks.patterns or not cones.degree or not cones.is_symmetric:
        return None
    for of_z in sides:
        for exposing, rounding in candidates(problem, of_z, work):
            if (projector := exposing.projector(problem, rounding)) is not None:
                return exposing, projector
    return None


def candidates(problem: Snapshot, of_z: bool, work: WorkCounts) -> Iterator[tuple[Exposing, float]]:
    """Yield vectors that may expose a face, each with the rounding that it is allowed."""
    margin = MarginProblem(problem.form, of_z)
    search = margin.form.at(problem.data.theta[0])
    method = InteriorPoint(search)
    answers = [answer for answer in method.guesses([SEARCH_ACCURACY]) if answer.status == OPTIMAL]
    work.add_factorizations(method.iterations, method.effort)
    if not answers or (x := answers[0].x) is None or (y := answers[0].y) is None:
        return
    if abs(search.b @ y - (not of_z)) > NO_MARGIN:
        return

    def exposing(x: Array, y: Array, share: float) -> Exposing:
        vector = margin.ray(x, y).x if of_z else y
        assert vector is not None
        vector = np.where(np.abs(vector) > share * largest(vector), vector, 0.0)
        return Exposing(of_z, vector / (largest(vector) or 1.0))

    newton = BoundaryNewton(search, x - (search.c - search.adjoint(y)) * search.cones.signed, y)
    has_converged = newton.converge(CONVERGED)
    work.add_factorizations(newton.iterations, method.effort)
    if has_converged:
        for share in (SEARCH_ACCURACY, 0.0):  # large multiples of W would magnify its noise
            yield exposing(newton.x, newton.y, share), CONVERGED
    yield exposing(x, y, SMALL_ENTRY), EXACT
