"""A guess of the whole solution, from the variables alone.

Newton's method needs the multipliers too, and the right ranks. A solution that was padded for a
larger model has neither. So sparse matrices first descend by the staircase, from the factors of
their leading eigenvalues. Any other variables get the other side by least squares.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint, largest
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.cones.factored import FactoredFace
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.matrices import in_sparse_blocks, matrix_blocks, with_matrices
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import FACES, Sample
from cvxpy_tv.conic.solvers.descent import Guess
from cvxpy_tv.conic.solvers.factorized import Factors, has_factors
from cvxpy_tv.conic.solvers.staircase import LARGEST_FIRST_RANK, Staircase

from .cold import ColdSolver
from .corrector.newton import Corrector
from .judge import Judge
from .solvers.base import COLD_ITERATIONS, ignore

# An eigenvalue below this share of the largest is zero. Those beyond a gap of this factor are taken
# to be padding.
VANISHING, WIDE_GAP = 1e-5, 10.0
# Newton's method is tried where the residuals can change the value by less than this share, for
# at most this many iterations.
NEAR_OPTIMAL, PATIENCE = 3e-3, 8


@dataclass(frozen=True)
class Variables:
    """The flat x and the y of a form, of which the side that is not the user's is zero.

    `matrices` holds, by their index, the whole values of the blocks that have a pattern.
    """

    x: Array
    y: Array
    matrices: dict[int, Array]


def started(cold: ColdSolver, t: float, problem: Snapshot, given: Variables) -> Sample | None:
    """Return the optimum near the variables; or, for a first-order method, just a start for that.

    Return None if they are of no use.
    """
    form, budget = problem.form, Budget(cold.parametric.work)
    if not form.layout.sparse:
        given = Variables(with_matrices(form, given.x, given.matrices), given.y, {})
        if next(cold.portfolio.ranked(is_warm=False)).is_first_order:
            start = problem.cones.whole(given.y, given.x)
            return Sample(t, OPTIMAL, np.nan, np.inf, *start, form=form)
    allowance = COLD_ITERATIONS * form.effort
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        guess = descended(problem, given, budget.at_most(allowance))
        if guess := guess or completed(problem, given, budget):
            # On a sparse block the ranks stay low, and so does the effort of an iteration.
            budget = budget if form.layout.sparse else budget.at_most(allowance)
            corrector = Corrector(problem, budget, PATIENCE)
            if found := Judge(cold.parametric).polished(t, corrector, *guess):
                return replace(found[0], gear=FACES)
    return None


def completed(
    problem: Snapshot, given: Variables, budget: Budget
) -> tuple[Partition, Array] | None:
    """Add the side that is nearest to complementary, and return the point if it is near optimal.

    For an X, y minimises tr(Z·X·Z). For a y, X minimises tr(X·Z·X·Z) under A(X) = b.
    """
    form, cones = problem.form, problem.cones
    if form.layout.sparse or not cones.is_symmetric:
        return None
    x, y = given.x, given.y
    side, power = (problem.c - problem.adjoint(y), -1) if form.dual_reading else (x, 1)
    least = VANISHING * (largest(side) or 1.0)
    weight = cones.mapped(side, lambda values: (values.clip(0) + least) ** power) * cones.signed
    other = weight if form.dual_reading else cones.identity()
    free = problem.A[:, : cones.free] if cones.free else np.zeros((form.m, 0))
    system = problem.schur(weight, other, form.assembly()).interior(free)
    budget.work.add_factorizations(1, form.effort)
    if form.dual_reading:
        u, on_free = np.split(system.solve(np.pad(problem.b, (0, cones.free))), [form.m])
        x = np.append(on_free, cones.triple(weight, problem.adjoint(u), other)[cones.free :])
    else:
        pull = problem.apply(cones.triple(weight, problem.c, other))
        y = system.solve(np.append(pull, problem.c[: cones.free]))[: form.m]
    is_near = Guess.of(problem, x, y).error <= NEAR_OPTIMAL * (1 + abs(problem.b @ y))
    return cones.whole(y, x) if is_near else None


def descended(
    problem: Snapshot, given: Variables, budget: Budget
) -> tuple[Partition, Array] | None:
    """Run the staircase from the user's matrices, if they have a low rank and sparse data."""
    form, blocks = problem.form, problem.form.layout.blocks
    if form.dual_reading or not blocks.psd or blocks.soc or blocks.curved:
        return None
    sparse = problem if form.layout.sparse else in_sparse_blocks(problem)
    matrices = given.matrices if form.layout.sparse else matrix_blocks(form, given.x)
    if not (sparse and has_factors(sparse.form) and len(matrices) == len(blocks.psd)):
        return None
    leading = [leading_factor(matrices[index]) for index in sorted(matrices)]
    if max(Y.shape[1] for Y in leading) > LARGEST_FIRST_RANK:
        return None
    staircase = Staircase(sparse, ignore, budget)
    first = staircase.beside(Factors.of(sparse, given.x, leading))
    found = next(staircase.points(NEAR_OPTIMAL, first), None) if first else None
    if found is None or sparse is problem:
        return found
    partition, point = found
    pieces = [(face, point[own]) for face, own, _ in partition.pieces]
    factors = [face.factors(part) for face, part in pieces if isinstance(face, FactoredFace)]
    whole = {index: (G @ S @ adjoint(G))[0] for index, (G, S) in enumerate(factors)}
    x = np.pad(partition.x(point)[: blocks.linear], (0, problem.cones.size - blocks.linear))
    return problem.cones.whole(point[: form.m], with_matrices(form, x, whole))


def leading_factor(X: Array) -> Array:
    """Return the factor of the eigenvalues above the widest gap, or of all that are not zero."""
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(X))
    rank = max(int(np.sum(values > VANISHING * values[0])), 1)
    drops = values[: rank - 1] / values[1:rank]
    rank = int(drops.argmax()) + 1 if drops.max(initial=0.0) > WIDE_GAP else rank
    return np.ascontiguousarray(vectors[:, :rank] * np.sqrt(np.abs(values[:rank])))
