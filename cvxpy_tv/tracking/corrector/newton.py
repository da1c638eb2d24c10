"""Newton's method at one time, with the changes of face that it needs on the way.

An eigenvalue of the wrong sign changes sides, from x to z or back. Where the new face has no
solution nearby, the optimum jumps: the point moves along the ray on which the objective improves
until an eigenvalue blocks it, and that one changes sides, as in a pivot of the simplex method.
"""

from collections.abc import Callable

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.cones import NOISE, OffFace, Partition
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import Snapshot

from . import centring
from .linearization import INCONSISTENT, Linearization, NewtonStep
from .state import State

# Newton's method gives up after this many iterations, changes of face included.
ITERATIONS = 16
# It also gives up once more steps than this have failed to shrink by the factor below.
SETBACKS, SHRINKING = 3, 0.7
# A partition that is entered again with a step that differs by less than this is a cycle.
SAME_STEP = 0.05
# After a step this small, relative to the point, its factorization is as good as a new one.
# It lies above the error that a series leaves, or half of all steps would be factored twice.
SETTLED = 1e-8
# A step that no longer shrinks is rounding if it is below this.
STALLED_STEP = 1e-7
# A step this many times its residual may come from directions that are null at the solution.
AMPLIFIED = 30.0
# A step longer than this, relative to the point, follows a nearly singular direction.
LONG_STEP = 0.05
# A correction beyond this is no error of the guess, but a jump of the solution.
JUMP_SIZE = 1e-4
# By default the corrector may take the effort of this many factorizations of the Schur matrix.
# A face with far more coordinates than equations uses that up at once.
USUAL_ALLOWANCE = 200.0


class Corrector:
    """The corrector turns one guess into an optimal state of one snapshot, or returns None.

    It gives up after `patience` steps, or at one beyond `longest_step`, relative to the point.
    It also does when the next factorization would exceed its `allowance` of effort.
    """

    def __init__(
        self,
        problem: Snapshot,
        budget: Budget,
        patience: int = ITERATIONS,
        longest_step: float = np.inf,
    ) -> None:
        self.problem, self.work = problem, budget.work
        self.patience, self.longest_step = patience, longest_step
        self._budget = budget.at_most(USUAL_ALLOWANCE * problem.form.effort * problem.form.fits)
        self._jumped, self._nullity = False, 0

    def correct(self, t: float, partition: Partition, point: Array) -> State | None:
        """Correct a point that is near the optimum, on a partition near the optimal one."""
        return self._solve(t, lambda: self._linearize(partition, point))

    def polish(self, t: float, partition: Partition, point: Array) -> State | None:
        """Correct any solver's answer, whose partition makes no claim about the ranks."""
        return self._solve(t, lambda: self._repartition(partition, point, is_known=False))

    def turn(self, t: float, partition: Partition, point: Array, nullity: int) -> State | None:
        """Make a state of a point that is optimal already, just as it enters a new partition.

        That takes one factorization. It fails if the system has gained in `nullity`, for then the
        optimum jumps, or if the point is not as good as it should be.
        """
        try:
            with np.errstate(all="ignore"):
                linearization = self._factor(partition, point, None)
                if linearization.saddle.nullity > nullity:
                    return None
                if not (step := linearization.newton()).size < STALLED_STEP:
                    return None
        except (OffFace, np.linalg.LinAlgError):
            return None
        point = linearization.point + step.change
        return State(t, self.problem.form, partition, point, linearization)

    def _solve(self, t: float, first: Callable[[], Linearization]) -> State | None:
        try:
            with np.errstate(all="ignore"):
                if (found := self._converge(first())) is None:
                    return None
                jumped = self._jumped  # recentring moves the point too, but is no jump
                linearization, point = self._centre(*found) if found[0].saddle.singular else found
        except (OffFace, np.linalg.LinAlgError):
            return None
        return State(t, self.problem.form, linearization.partition, point, linearization, jumped)

    def _linearize(self, partition: Partition, point: Array) -> Linearization:
        """Linearise on the partition, or on a new one if the point has left it."""
        try:
            return self._factor(partition, point, None)
        except (OffFace, np.linalg.LinAlgError):
            return self._repartition(partition, point)

    def _repartition(self, last: Partition, point: Array, is_known: bool = True) -> Linearization:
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

    def _factor(self, partition: Partition, point: Array, guide: Array | None) -> Linearization:
        form = self.problem.form
        nullity = max(self._nullity, partition.least_nullity)
        self._require(form.face_effort(partition, nullity))
        linearization = Linearization(self.problem, partition, point, guide)
        self._nullity = linearization.saddle.nullity
        self.work.add_factorizations(1, form.face_effort(partition, self._nullity))
        return linearization

    def _calmer(self, linearization: Linearization, step: NewtonStep) -> Linearization | None:
        """Factor the system again without its nearly null directions, if that helps."""
        form, partition = self.problem.form, linearization.partition
        if not form.is_sparse:  # sparse factors show such directions by their pivots
            effort = form.face_effort(partition, self._nullity + 1) - form.face_effort(partition)
            self._require(effort)
            self.work.effort += effort
        return linearization.without_near_null(step)

    def _require(self, effort: float) -> None:
        if effort > self._budget.left:
            raise OffFace

    def _converge(self, linearization: Linearization) -> tuple[Linearization, Array] | None:
        """Take Newton steps and pivots until the point settles; return it and its last system."""
        previous, setbacks = np.inf, 0
        visited: set[bytes] = set()
        on_entry: dict[bytes, float] = {}  # the first step on each partition, at its last entry
        for _ in range(self.patience):
            step = linearization.newton()
            is_amplified = step.size > max(AMPLIFIED * step.residual, STALLED_STEP)
            if is_amplified and (calmer := self._calmer(linearization, step)):
                linearization, step = calmer, calmer.newton()
            if not step.size < self.longest_step:
                return None
            if (moved := self._jump(linearization, step)) is not None:
                linearization, previous = self._repartition(linearization.partition, moved), np.inf
                if (ranks := linearization.partition.ranks.tobytes()) in visited:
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
            setbacks += step.size > SHRINKING * previous
            if setbacks > SETBACKS:
                return None
            if abs(step.size / previous - 0.5) < 0.02:
                point += step.change  # at a double root each step goes half of the way
            self._jumped |= step.size > JUMP_SIZE
            linearization, previous = self._linearize(linearization.partition, point), step.size
        return None

    def _jump(self, linearization: Linearization, step: NewtonStep) -> Array | None:
        """Pivot if the face has no solution nearby, and return the new point."""
        if linearization.saddle.singular and step.residual > 10 * NOISE:
            dy, ds, share = linearization.saddle.rays(step.rhs)
            if share > INCONSISTENT:
                if (moved := self._pivot(linearization, dy, ds, np.inf)) is not None:
                    return moved
                raise OffFace  # the objective improves without bound
        if step.size > LONG_STEP:
            dy, ds = np.split(step.solution, [linearization.m])
            return self._pivot(linearization, dy, ds, 0.5)
        return None

    def _pivot(
        self, linearization: Linearization, dy: Array, ds: Array, limit: float
    ) -> Array | None:
        """Move the point just beyond the boundary, if that comes within `limit` times (dy, ds)."""
        dz = -self.problem.adjoint(dy)
        primal, dual = largest(linearization.lift(ds)), largest(dz)
        if np.isinf(limit):  # the two rays are independent, and the weaker one may be noise
            if primal >= dual:
                dy, dual = np.zeros_like(dy), 0.0
            else:
                ds, primal = np.zeros_like(ds), 0.0
        blocking = max(
            -linearization.primal_spectrum(ds).min(initial=0) if primal else 0.0,
            -linearization.dual_spectrum(dz).min(initial=0) if dual else 0.0,
        )
        size = 1 + max(largest(linearization.x), largest(linearization.guide))
        if blocking <= max(1 / limit, NOISE * (primal or dual) / size):
            return None
        self._jumped |= max(primal, largest(dy)) / blocking > JUMP_SIZE
        return linearization.point + linearization.within(dy, ds) / blocking

    def _centre(self, linearization: Linearization, point: Array) -> tuple[Linearization, Array]:
        """Move towards the middle of the optimal face; stay put if that fails or is too dear."""
        try:
            moved = centring.centred(linearization, self._linearize)
            if moved is not linearization and (found := self._converge(moved)):
                return found
        except (OffFace, np.linalg.LinAlgError):
            pass
        return linearization, point
