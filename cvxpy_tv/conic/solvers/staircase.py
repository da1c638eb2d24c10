"""The Riemannian staircase: a cold solve that scales to blocks whose cliques are too large.

It minimises over feasible factors X = Y·Yᴴ of low rank. Each step is Newton's, with Z + σ·I for the
Hessian, where the shift σ is just large enough to make that definite. So σ·tr X bounds the gap.
Where σ stops falling, the rank is too low, and the lowest mode of Z becomes a new column.

Only Z + σ·I is factored. It preconditions conjugate gradients on the tangent space.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.cones.sparse.slack import NO_PINS, SlackFactors
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import Snapshot

from .factorized import FIRST_PROJECTION, LATER_PROJECTION, Factors

# This is only a backstop.
STAIRCASE_STEPS = 300
# The first factors have this many columns, or up to the second figure if fewer are infeasible.
FIRST_RANK, LARGEST_FIRST_RANK = 2, 16
# The shift first tries to fall by this factor, and then rises by the second until it suffices.
SHIFT_FALL, SHIFT_RISE = 9.0, 3.0
# A step is stale if it gains less than this share of the gap's bound, and the shift does not fall.
STALE_GAIN = 3e-3
# After this many of those, a column is added.
STALE_STEPS = 2
# The shift shortens a step; it is made up to this many times longer again.
LONGEST_STRETCH = 3.0
# A column whose squared length is below this share of a row's is dropped before that.
NEGLIGIBLE_COLUMN = 1e-6
# Conjugate gradients end after this many iterations, or when they have gained this factor.
GRADIENT_STEPS, GRADIENT_GAIN = 25, 1e-2
# A step is halved at most this often.
STEP_HALVINGS = 12
# From good factors, the shift starts here.
SETTLING_SHIFT = 1e-5
# The objective is computed to about this relative error.
OBJECTIVE_ROUNDING = 1e-13


class Staircase:
    """One run of the Riemannian staircase on a snapshot, which `points` drives."""

    def __init__(self, problem: Snapshot, report: Callable[[float], None], budget: Budget) -> None:
        self.problem, self.report, self.budget = problem, report, budget
        self.shift = 1 + largest(problem.c)

    def points(
        self, accuracy: float, first: Factors | None = None
    ) -> Iterator[tuple[Partition, Array]]:
        """Yield a point once the gap is below the accuracy, where progress ends, or to pause."""
        problem, factors = self.problem, first or self._first_factors()
        lowest, last_value, stale = np.inf, np.inf, 0
        for _ in range(STAIRCASE_STEPS if factors else 0):
            assert factors is not None
            y = factors.multipliers()
            z = problem.c - problem.adjoint(y)
            if not np.isfinite(z).all() or self.budget.left < 0:
                return
            value, trace = float(problem.c @ factors.x), problem.cones.identity() @ factors.x
            with ExitStack() as borrowed:
                inverses = self._shifted(factors, z, borrowed)
                self.report(gap := float(self.shift * trace / (1 + abs(value))))
                if gap <= accuracy:
                    break
                has_gained = last_value - value > STALE_GAIN * self.shift * trace
                stale = 0 if has_gained or self.shift < 0.9 * lowest else stale + 1
                lowest, last_value = min(lowest, self.shift), value
                better = None
                if stale >= STALE_STEPS:
                    better, lowest = self._raised(factors, z, inverses), np.inf
                better = better or self._descended(factors, z, inverses)
            if better is None:
                break
            factors = better
            if self.budget.work.is_late():
                yield factors.point(y)
        if factors:
            yield factors.point(factors.multipliers())

    def settled(self, factors: Factors, accuracy: float) -> tuple[Partition, Array] | None:
        """Descend from good factors, at their rank; None unless Z ⪰ −accuracy·I is reached."""
        self.shift, stale = SETTLING_SHIFT, 0
        while stale < STALE_STEPS:
            y = factors.multipliers()
            z = self.problem.c - self.problem.adjoint(y)
            if not np.isfinite(z).all():
                break
            with ExitStack() as borrowed:
                last, inverses = self.shift, self._shifted(factors, z, borrowed)
                stale += self.shift > 0.9 * last
                if self.shift <= accuracy:
                    return factors.point(y)
                # Where the objective can no longer tell a gain, the shift may still fall.
                factors = self._descended(factors, z, inverses) or factors
        return None

    def beside(self, factors: Factors) -> Factors | None:
        """Return feasible factors near given ones. A gradient step fills rows that are zero."""
        z = self.problem.c - self.problem.adjoint(factors.multipliers())
        step = -factors.gradient(z) / (2 * self.shift + largest(z))
        return factors.moved(step).on_manifold(FIRST_PROJECTION)

    def _first_factors(self) -> Factors | None:
        problem, rng = self.problem, np.random.default_rng(0)
        empty = Factors(problem, np.ones(problem.form.layout.blocks.linear), [])
        rank = FIRST_RANK
        while rank <= LARGEST_FIRST_RANK:
            stacks = [cone.stack for cone, _, _ in empty.blocks]
            random = [
                rng.standard_normal((one.n, one.width * rank)).view(one.dtype) for one in stacks
            ]
            if factors := replace(empty, matrices=random).on_manifold(FIRST_PROJECTION):
                return factors
            rank *= 2
        return None

    def _shifted(self, factors: Factors, z: Array, borrowed: ExitStack) -> list[SlackFactors]:
        """Find the shift, and return the factors of each block of Z + σ·I."""
        of_squares = z[: len(factors.linear)][factors.is_square]
        self.shift = max(self.shift / SHIFT_FALL, -SHIFT_RISE * of_squares.min(initial=0.0))
        while True:
            with ExitStack() as attempt:
                self.budget.work.add_factorizations(1, self.problem.form.effort)
                inverses = [
                    attempt.enter_context(cone.algebra.borrowed(z[at], self.shift, NO_PINS))
                    for cone, at, _ in factors.blocks
                ]
                if not any(inverse.negative for inverse in inverses):
                    borrowed.enter_context(attempt.pop_all())
                    return inverses
            self.shift *= SHIFT_RISE

    def _descended(
        self, factors: Factors, z: Array, inverses: list[SlackFactors]
    ) -> Factors | None:
        shifted = z + self.shift * self.problem.cones.identity()
        weights = np.where(factors.is_square, shifted[: len(factors.linear)], self.shift)
        products = [cone.stack.matrix(shifted[at]).dot for cone, at, _ in factors.blocks]
        solves = [inverse.solve for inverse in inverses]
        step = conjugate_gradients(
            lambda v: factors.tangent(factors.blockwise(weights, products, v)),
            lambda v: factors.tangent(factors.blockwise(1 / weights, solves, v)),
            descent := -factors.gradient(z) / 2,
        )
        gain = descent @ step
        curvature = max(gain - self.shift * (step @ step), gain / LONGEST_STRETCH)
        return self._searched(factors, factors, step * gain / curvature, z) if gain > 0 else None

    def _raised(self, factors: Factors, z: Array, inverses: list[SlackFactors]) -> Factors | None:
        """Add to each block a column along the lowest mode of Z, if that is negative."""
        padded, changes = [], []
        for (cone, at, _), Y, inverse in zip(
            factors.blocks, factors.matrices, inverses, strict=True
        ):
            U, lengths, _ = np.linalg.svd(Y, full_matrices=False)
            row = np.sum(lengths**2) / len(Y)
            kept = lengths**2 > NEGLIGIBLE_COLUMN * row
            values, modes = cone.algebra.modes_by(inverse, z[at], U[:, :0], 1)
            column = modes[:, :1] * np.sqrt(row) / largest(modes[:, 0])
            column = column if values[0] < -self.shift / SHIFT_FALL else column[:, :0]
            padded.append(np.hstack(((U * lengths)[:, kept], np.zeros_like(column))))
            changes.append(np.hstack((np.zeros_like(U[:, kept]), column)))
        wider = replace(factors, matrices=padded)
        step = wider.joined(np.zeros(len(factors.linear)), changes)
        return self._searched(factors, wider, step, z) if step.any() else None

    def _searched(self, last: Factors, start: Factors, step: Array, z: Array) -> Factors | None:
        """Halve a step until, back on the manifold, it lowers the objective."""
        rounding = OBJECTIVE_ROUNDING * (np.abs(z) @ np.abs(last.x)) / np.sqrt(len(z))
        for _ in range(STEP_HALVINGS):
            moved = start.moved(step).on_manifold(LATER_PROJECTION)
            # z measures the objective as C does, but ignores what is left of A·x − b.
            if moved and z @ (moved.x - last.x) < rounding:
                return moved
            step = step / 2
        return None


def conjugate_gradients(
    product: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array
) -> Array:
    solution, residual = np.zeros(len(rhs)), rhs
    direction = precondition(residual)
    first = size = residual @ direction
    for _ in range(GRADIENT_STEPS):
        image = product(direction)
        if not (curvature := direction @ image) > 0:
            break
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * image
        preconditioned, last = precondition(residual), size
        size = residual @ preconditioned
        if size <= GRADIENT_GAIN**2 * first:
            break
        direction = preconditioned + size / last * direction
    return solution
