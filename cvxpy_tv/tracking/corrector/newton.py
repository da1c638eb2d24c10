"""Newton's method at one time, with the changes of face that it needs on the way.

An eigenvalue of the wrong sign changes sides, from x to z or back. Where the new face has no
solution nearby, the optimum jumps: the point moves along the ray on which the objective improves
until an eigenvalue blocks it, and that one changes sides, as in a pivot of the simplex method.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.cones import NOISE, Partition
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.face_effort import face_effort
from cvxpy_tv.conic.form import Snapshot

from . import centring
from .linearization import INCONSISTENT, Linearization, NewtonStep
from .state import State

# Newton's method gives up after this many iterations, changes of face included.
ITERATIONS = 16
# A partition that is entered again with a step that differs by less than this is a cycle.
SAME_STEP = 0.05
# After a step this small, relative to the point, its factorization is as good as a new one.
# It lies above the error that a series leaves, or half of all steps would be factored twice.
SETTLED = 1e-8
# A step that no longer shrinks is rounding if it is below this.
STALLED_STEP = 1e-7
# A step this many times its residual may come from directions that are null at the solution.
AMPLIFIED = 30.0
# A correction beyond this is no error of the guess, but a jump of the solution.
JUMP_SIZE = 1e-4
# By default the corrector may take the effort of this many factorizations of the Schur matrix.
# A face with far more coordinates than equations uses that up at once.
USUAL_ALLOWANCE = 200.0


class Corrector:
    """Newton's method, from one guess to an optimal state of one snapshot.

    Each method returns None where it gives up: after `patience` steps, when the point has left
    every face nearby, or when the next factorization would exceed the budget or the deadline.
    """

    def __init__(self, problem: Snapshot, budget: Budget, patience: int = ITERATIONS) -> None:
        self.problem, self.work, self.patience = problem, budget.work, patience
        self._budget = budget.at_most(USUAL_ALLOWANCE * problem.form.effort * problem.form.fits)
        self._jumped, self._nullity = False, 0

    def correct(self, t: float, partition: Partition, point: Array) -> State | None:
        """Correct a point that is near the optimum, on a partition near the optimal one."""
        return self._solve(t, lambda: self._linearize(partition, point))

    def polish(self, t: float, partition: Partition, point: Array) -> State | None:
        """Correct any solver's answer, whose partition makes no claim about the ranks."""
        return self._solve(t, lambda: self._repartition(partition, point, is_known=False))

    def enter(self, t: float, partition: Partition, point: Array, nullity: int) -> State | None:
        """Make a state of a point that is optimal already, just as it enters a new partition.

        That takes one factorization. It fails if the system has gained in `nullity`, for then the
        optimum jumps, or if the point is not as good as it should be.
        """
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            linearization = self._factor(partition, point, None)
            if linearization is None or linearization.saddle.nullity > nullity:
                return None
            if (step := linearization.newton()).size < STALLED_STEP:
                point = linearization.point + step.change
                return State(t, self.problem.form, partition, point, linearization)
        return None

    def _solve(self, t: float, first: Callable[[], Linearization | None]) -> State | None:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if found := self._converge(first()):
                jumped = self._jumped  # recentring moves the point too, but is no jump
                last, point = self._centred(found[0]) or found
                return State(t, self.problem.form, last.partition, point, last, jumped)
        return None

    def _linearize(self, partition: Partition, point: Array) -> Linearization | None:
        """Linearise on the partition, or on a new one if the point has left it."""
        return self._factor(partition, point, None) or self._repartition(partition, point)

    def _repartition(
        self, last: Partition, point: Array, is_known: bool = True
    ) -> Linearization | None:
        """Give the positive eigenvalues of x − z to x and the negative ones to z, and linearise.

        If the `last` partition `is_known`, those that are zero stay on their side while others
        change, or two that must change together would take turns for ever.
        """
        z = self.problem.c - self.problem.adjoint(point[: last.m])
        partition, moved, guide = last.resplit(point, z, sticky=False)
        if is_known and np.abs(partition.ranks - last.ranks).sum() != 1:
            kept = last.resplit(point, z, sticky=True)
            if not any(np.array_equal(kept[0].ranks, p.ranks) for p in (partition, last)):
                partition, moved, guide = kept
        return self._factor(partition, moved, guide)

    def _factor(
        self, partition: Partition, point: Array, guide: Array | None
    ) -> Linearization | None:
        form, nullity = self.problem.form, max(self._nullity, partition.least_nullity)
        if face_effort(form, partition, nullity) > self._budget.left or self.work.is_late():
            return None
        if linearization := Linearization.at(self.problem, partition, point, guide):
            self._nullity = linearization.saddle.nullity
            effort = max(face_effort(form, partition, self._nullity), linearization.saddle.effort)
            self.work.add_factorizations(1, effort)
        return linearization

    def _truncated(self, linearization: Linearization, step: NewtonStep) -> Linearization | None:
        """Factor the system again without its nearly null directions, if they amplify the step."""
        if step.size <= max(AMPLIFIED * step.residual, STALLED_STEP):
            return None
        form, partition = self.problem.form, linearization.partition
        if not form.is_sparse:  # sparse factors show such directions by their pivots
            effort = face_effort(form, partition, self._nullity + 1) - face_effort(form, partition)
            if effort > self._budget.left:
                return None
            self.work.effort += effort
        return linearization.without_near_null(step)

    def _converge(self, linearization: Linearization | None) -> tuple[Linearization, Array] | None:
        """Take Newton steps and pivots until the point settles; return it and its last system."""
        previous = np.inf
        visited: set[bytes] = set()  # the ranks that pivots have led to
        on_entry: dict[bytes, float] = {}  # the first step on each partition, at its last entry
        for _ in range(self.patience):
            if linearization is None:
                return None
            step = linearization.newton()
            if truncated := self._truncated(linearization, step):
                linearization, step = truncated, truncated.newton()
            if not np.isfinite(step.size):
                return None
            if ray := improving_ray(linearization, step):
                linearization, previous = self._pivot(linearization, *ray), np.inf
                ranks = linearization.partition.ranks.tobytes() if linearization else b""
                if ranks in visited:
                    return None  # pivots get nowhere on the curved boundary of a face
                visited.add(ranks)
                continue
            if linearization.guide is not linearization.z:
                ranks = linearization.partition.ranks.tobytes()
                if abs(step.size / on_entry.get(ranks, np.inf) - 1) < SAME_STEP:
                    return None  # an eigenvalue within the noise goes back and forth
                on_entry[ranks] = step.size
            point = linearization.point + step.change
            has_settled = step.size < SETTLED or previous / 4 < step.size < STALLED_STEP
            if has_settled and linearization.is_exact:
                return linearization, point
            self._jumped |= step.size > JUMP_SIZE
            linearization, previous = self._linearize(linearization.partition, point), step.size
        return None

    def _pivot(self, linearization: Linearization, dy: Array, ds: Array) -> Linearization | None:
        """Move along a ray to just beyond the boundary. Return None if nothing blocks it."""
        dz = -self.problem.adjoint(dy)
        primal, dual = largest(linearization.lift(ds)), largest(dz)
        # The primal and the dual ray are independent, and the weaker one may be noise.
        if primal >= dual:
            dy, blocking = np.zeros_like(dy), -linearization.primal_spectrum(ds).min(initial=0)
        else:
            ds, blocking = np.zeros_like(ds), -linearization.dual_spectrum(dz).min(initial=0)
        size = 1 + max(largest(linearization.x), largest(linearization.guide))
        if blocking <= NOISE * max(primal, dual) / size:
            return None
        self._jumped |= max(largest(linearization.lift(ds)), largest(dy)) / blocking > JUMP_SIZE
        moved = linearization.point + linearization.within(dy, ds) / blocking
        return self._repartition(linearization.partition, moved)

    def _centred(self, linearization: Linearization) -> tuple[Linearization, Array] | None:
        """Converge again near the middle of the optimal face, if the point is far from that."""
        if linearization.saddle.singular:
            with suppress(np.linalg.LinAlgError):
                moved = centring.centred(linearization, self._linearize)
                return None if moved is linearization else self._converge(moved)
        return None


def improving_ray(linearization: Linearization, step: NewtonStep) -> tuple[Array, Array] | None:
    """Return the null direction (dy, ds) that improves the objective, if the face has one."""
    if not (linearization.saddle.singular and step.residual > 10 * NOISE):
        return None
    dy, ds, share = linearization.saddle.rays(step.rhs)
    return (dy, ds) if share > INCONSISTENT else None
