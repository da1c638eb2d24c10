"""Newton's method at one time, with the changes of face that it needs on the way.

An eigenvalue of the wrong sign changes sides, from x to z or back. Where the new face has no
solution nearby, the optimum jumps: the point moves along the ray on which the objective improves
until an eigenvalue blocks it, and that one changes sides, as in a pivot of the simplex method.
"""

from collections.abc import Callable

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.cones import NOISE, OffFace, Partition
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.sample import WorkCounts

from . import centring
from .linearization import INCONSISTENT, OVERSHOOT, Linearization, NewtonStep
from .state import State

# Newton's method gives up after this many iterations, changes of face included.
ITERATIONS = 16
# It also gives up once more steps than this have failed to shrink by the factor below.
SETBACKS, SHRINKING = 3, 0.7
# After a step this small, relative to the point, its factorization is as good as a new one.
SETTLED = 1e-9
# A step that no longer shrinks is rounding if it is below this.
STALLED_STEP = 1e-7
# A step this many times its residual may come from directions that are null at the solution.
AMPLIFIED = 30.0
# A step longer than this, relative to the point, follows a nearly singular direction.
LONG_STEP = 0.05
# A correction beyond this is no error of the guess, but a jump of the solution.
JUMP_SIZE = 1e-4
# A face with more coordinates than this, and than twice the equations, is far from unique and
# costs more to linearise than to solve.
WIDE_FACE = 1500


class Corrector:
    """The corrector turns one guess into an optimal state of one snapshot, or returns None."""

    def __init__(self, problem: Snapshot, work: WorkCounts, patience: int = ITERATIONS) -> None:
        self.problem, self.work, self.patience = problem, work, patience
        self._jumped = False

    def correct(self, t: float, partition: Partition, point: Array) -> State | None:
        """Correct a point that is near the optimum, on a partition near the optimal one."""
        return self._solve(t, lambda: self._linearize(partition, point))

    def polish(self, t: float, x: Array, y: Array) -> State | None:
        """Correct any solver's answer, whose ranks are yet to be found."""
        return self._solve(t, lambda: self._repartition(x, y))

    def _solve(self, t: float, first: Callable[[], Linearization]) -> State | None:
        try:
            with np.errstate(all="ignore"):
                if (found := self._converge(first())) is None:
                    return None
                jumped = self._jumped  # recentring moves the point too, but is no jump
                linearization, point = self._centre(*found) if found[0].saddle.singular else found
        except (OffFace, np.linalg.LinAlgError):
            return None
        return State(t, linearization.partition, point, linearization, jumped)

    def _linearize(self, partition: Partition, point: Array) -> Linearization:
        """Linearise on the partition, or on a new one if the point has left it."""
        try:
            return self._factor(partition, point, None)
        except (OffFace, np.linalg.LinAlgError):
            return self._repartition(partition.x(point), point[: partition.m], (partition, point))

    def _repartition(
        self, x: Array, y: Array, last: tuple[Partition, Array] | None = None
    ) -> Linearization:
        """Give the positive eigenvalues of x − z to x and the negative ones to z, and linearise.

        Those that are zero stay on their `last` side while others change, or two that must change
        together would take turns for ever. Otherwise they go to x, where zero needs no inverse.
        """
        cones = self.problem.cones
        difference = x - self.problem.c + self.problem.adjoint(y)
        partition, point = cones.split(y, difference)
        guide = partition.x(point) - difference
        if last and np.abs(partition.ranks - last[0].ranks).sum() != 1:
            off_face = cones.identity() - last[0].unit(last[1])
            kept = cones.split(y, difference - NOISE * off_face)
            if not any(np.array_equal(kept[0].ranks, p.ranks) for p in (partition, last[0])):
                partition, point = kept
                guide = partition.x(point) - difference
                guide += OVERSHOOT * (cones.identity() - partition.unit(point))
        if partition.dimension > max(WIDE_FACE, 2 * partition.m):
            raise OffFace
        return self._factor(partition, point, guide)

    def _factor(self, partition: Partition, point: Array, guide: Array | None) -> Linearization:
        linearization = Linearization(self.problem, partition, point, guide)
        self.work.factorizations += 1
        return linearization

    def _converge(self, linearization: Linearization) -> tuple[Linearization, Array] | None:
        """Take Newton steps and pivots until the point settles; return it and its last system."""
        previous, setbacks = np.inf, 0
        visited: set[bytes] = set()
        for _ in range(self.patience):
            step = linearization.newton()
            is_amplified = step.size > max(AMPLIFIED * step.residual, STALLED_STEP)
            if is_amplified and (calmer := linearization.without_near_null(step)):
                linearization, step = calmer, calmer.newton()
            if not np.isfinite(step.size):
                return None
            if moved := self._jump(linearization, step):
                last = linearization.partition, linearization.point
                linearization, previous = self._repartition(*moved, last), np.inf
                if (ranks := linearization.partition.ranks.tobytes()) in visited:
                    return None  # pivots get nowhere on the curved boundary of a face
                visited.add(ranks)
                continue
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

    def _jump(self, linearization: Linearization, step: NewtonStep) -> tuple[Array, Array] | None:
        """Pivot if the face has no solution nearby, and return the new x and y."""
        if linearization.saddle.singular and step.residual > 10 * NOISE:
            dy, ds, share = linearization.saddle.rays(step.rhs)
            if share > INCONSISTENT:
                if moved := self._pivot(linearization, dy, ds, np.inf):
                    return moved
                raise OffFace  # the objective improves without bound
        if step.size > LONG_STEP:
            dy, ds = np.split(step.solution, [linearization.m])
            return self._pivot(linearization, dy, ds, 0.5)
        return None

    def _pivot(
        self, linearization: Linearization, dy: Array, ds: Array, limit: float
    ) -> tuple[Array, Array] | None:
        """Move x and y just beyond the boundary, if it comes within `limit` times (dy, ds)."""
        x, interior = linearization.interior()
        dx, dz = linearization.lift(ds), -self.problem.adjoint(dy)
        moves = [dx, dz]
        if np.isinf(limit):  # the two rays are independent, and the weaker one may be noise
            if largest(dx) >= largest(dz):
                moves, dy = [dx], np.zeros_like(dy)
            else:
                moves, dx = [dz], np.zeros_like(dx)
        spectra = [self.problem.cones.spectrum(interior, move) for move in moves]
        blocking = max(-spectrum.min(initial=0) for spectrum in spectra)
        if blocking <= max(1 / limit, NOISE * largest(moves[0]) / (1 + largest(interior))):
            return None
        self._jumped |= max(largest(dx), largest(dy)) / blocking > JUMP_SIZE
        return x + dx / blocking, linearization.point[: len(dy)] + dy / blocking

    def _centre(self, linearization: Linearization, point: Array) -> tuple[Linearization, Array]:
        """Move towards the middle of the optimal face; stay put if that goes wrong."""
        moved = centring.centred(linearization, self._linearize)
        if moved is linearization:
            return linearization, point
        return self._converge(moved) or (linearization, point)
