"""Newton's method at one time, with the changes of face that it needs on the way.

An eigenvalue of the wrong sign changes sides. Where the new face has no solution nearby, the
optimum jumps: the point moves along the ray on which the objective improves until an eigenvalue
blocks it, and that one changes sides, as in a pivot of the simplex method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.cones import NOISE, OffFace, Partition
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.sample import WorkCounts

from .linearization import INCONSISTENT, Linearization, NewtonStep
from .null_space import NullDirections

ITERATIONS = 16
# After a step this small, relative to the point, its factorization is as good as a new one.
SETTLED = 1e-9
# A step that no longer shrinks is rounding if it is below this.
STALLED_STEP = 1e-7
# A step this many times its residual may come from directions that are null at the solution.
AMPLIFIED = 30.0
# A step longer than this, relative to the point, follows a nearly singular direction.
LONG = 0.05
# A correction beyond this is no error of the guess, but a jump of the solution.
JUMP_SIZE = 1e-4
# A pivot passes the boundary by this much, so that the blocking eigenvalue has a clear sign.
OVERSHOOT = 100 * NOISE
# Recentring stops at this Newton decrement, within which no margin is off by a factor of two.
CENTRED = 0.4
CENTRING_STEPS = 12
# A face with more coordinates than this, and than twice the equations, is far from unique and
# costs more to linearise than to solve.
WIDE_FACE = 1500


@dataclass
class State:
    """An optimal point with its linearisation. It `jumped` if it is far from the first guess."""

    t: float
    partition: Partition
    point: Array
    linearization: Linearization | None = None
    jumped: bool = False

    @property
    def is_strict(self) -> bool:
        """Whether x and z are strictly complementary."""
        assert self.linearization is not None
        z = self.linearization.z[None]
        every = np.ones(2 * len(self.partition.ranks), bool)
        return bool(self.partition.margins(self.point[None], z, every).min() > 10 * NOISE)

    @property
    def is_unique(self) -> bool:
        """Whether the user's variables are: X in the primal reading, and λ in the dual one."""
        assert self.linearization is not None
        return not self.loose.reshape(2, -1)[
            int(self.linearization.problem.form.dual_reading)
        ].any()

    @property
    def loose(self) -> Array:
        """The margins that depend on a choice among optima."""
        if self.linearization and self.linearization.saddle.singular:
            return self.linearization.null_space.loose.ravel()
        return np.zeros(2 * len(self.partition.ranks), bool)


class Corrector:
    def __init__(self, problem: Snapshot, work: WorkCounts, patience: int = ITERATIONS) -> None:
        self.problem, self.work, self.patience = problem, work, patience
        self.jumped = False

    def state(self, t: float, partition: Partition, point: Array) -> State | None:
        """From a point near the optimum on a face near its face."""
        return self._solve(t, lambda: self._linearize(partition, point))

    def polish(self, t: float, x: Array, y: Array) -> State | None:
        """From any solver's answer."""
        return self._solve(t, lambda: self._repartition(x, y))

    def _solve(self, t: float, first: Callable[[], Linearization]) -> State | None:
        try:
            with np.errstate(all="ignore"):
                found = self._settle(first())
                jumped = self.jumped
                if found and found[0].saddle.singular:
                    found = self._centre(*found)
        except (OffFace, np.linalg.LinAlgError):
            return None
        return State(t, found[0].partition, found[1], found[0], jumped) if found else None

    def _linearize(self, partition: Partition, point: Array) -> Linearization:
        try:
            return self._factor(partition, point, None)
        except (OffFace, np.linalg.LinAlgError):
            return self._repartition(partition.x(point), point[: partition.m], (partition, point))

    def _repartition(
        self, x: Array, y: Array, last: tuple[Partition, Array] | None = None
    ) -> Linearization:
        """Give the positive eigenvalues of x − z to x, and the negative ones to z.

        Those that are zero stay on their `last` side while others change, or two that must change
        together would take turns for ever. Otherwise they go to x, where zero needs no inverse.
        """
        cones, v = self.problem.cones, x - self.problem.c + self.problem.adjoint(y)
        partition, point = cones.split(y, v)
        guide = partition.x(point) - v
        if last and np.abs(partition.ranks - last[0].ranks).sum() != 1:
            off_face = cones.identity() - last[0].unit(last[1])
            kept = cones.split(y, v - NOISE * off_face)
            if not any(np.array_equal(kept[0].ranks, p.ranks) for p in (partition, last[0])):
                partition, point = kept
                guide = partition.x(point) - v
                guide += OVERSHOOT * (cones.identity() - partition.unit(point))
        if partition.dimension > max(WIDE_FACE, 2 * partition.m):
            raise OffFace
        return self._factor(partition, point, guide)

    def _factor(self, partition: Partition, point: Array, guide: Array | None) -> Linearization:
        linearization = Linearization(self.problem, partition, point, guide)
        self.work.factorizations += 1
        return linearization

    def _settle(self, linearization: Linearization) -> tuple[Linearization, Array] | None:
        previous, setbacks, reached = np.inf, 0, set()
        for _ in range(self.patience):
            step = linearization.newton()
            if step.size > AMPLIFIED * step.residual and step.size > STALLED_STEP:
                step = linearization.without_near_null(step)
            if not np.isfinite(step.size):
                return None
            last = linearization.partition, linearization.point
            if moved := self._jump(linearization, step):
                linearization, previous = self._repartition(*moved, last), np.inf
                if (face := linearization.partition.ranks.tobytes()) in reached:
                    return None  # pivots get nowhere on the curved boundary of a face
                reached.add(face)
                continue
            point = linearization.point + step.change
            if linearization.is_true and (
                step.size < SETTLED or previous / 4 < step.size < STALLED_STEP
            ):
                return linearization, point
            if (setbacks := setbacks + (step.size > 0.7 * previous)) > 3:
                return None
            if abs(step.size / previous - 0.5) < 0.02:
                point += step.change  # at a double root each step goes half of the way
            self.jumped |= step.size > JUMP_SIZE
            linearization, previous = self._linearize(linearization.partition, point), step.size
        return None

    def _jump(self, linearization: Linearization, step: NewtonStep) -> tuple[Array, Array] | None:
        """Where to pivot to, if the face has no solution nearby."""
        if linearization.saddle.singular and step.residual > 10 * NOISE:
            dy, ds, share = linearization.saddle.rays(step.rhs)
            if share > INCONSISTENT:
                if moved := self._pivot(linearization, dy, ds, np.inf):
                    return moved
                raise OffFace  # the objective improves without bound
        if step.size > LONG:
            dy, ds = np.split(step.solution, [linearization.m])
            return self._pivot(linearization, dy, ds, 0.5)
        return None

    def _interior(self, linearization: Linearization) -> tuple[Array, Array]:
        """x, and x + z pushed into the cone: moving either within its face moves that sum."""
        x = linearization.partition.x(linearization.point)
        return x, x + linearization.guide + OVERSHOOT * self.problem.cones.identity()

    def _pivot(
        self, linearization: Linearization, dy: Array, ds: Array, limit: float
    ) -> tuple[Array, Array] | None:
        """x and y just beyond the boundary, if that comes within `limit` steps of this length."""
        (x, interior), dx = self._interior(linearization), linearization.lift(ds)
        moves = [dx, -self.problem.adjoint(dy)]
        if np.isinf(limit):  # the two rays are independent, and the weaker one may be noise
            primal = largest(moves[0]) >= largest(moves[1])
            moves, dx, dy = [moves[not primal]], dx * primal, dy * (not primal)
        blocking = max(
            -self.problem.cones.spectrum(interior, move).min(initial=0) for move in moves
        )
        if blocking <= max(1 / limit, NOISE * largest(moves[0]) / (1 + largest(interior))):
            return None
        self.jumped |= max(largest(dx), largest(dy)) / blocking > JUMP_SIZE
        return x + dx / blocking, linearization.point[: len(dy)] + dy / blocking

    def _centre(self, linearization: Linearization, point: Array) -> tuple[Linearization, Array]:
        """Move towards the middle of the optimal face; stay put if that goes wrong."""
        moved, previous = linearization, np.inf
        for _ in range(CENTRING_STEPS):
            both = moved.null_space.primal, moved.null_space.dual
            sides = [side if side and side.decrement > CENTRED else None for side in both]
            decrement = sum(side.decrement for side in sides if side)
            if not decrement or abs(decrement - previous) < 1e-3:
                break
            moved = self._linearize(moved.partition, self._centring_step(moved, *sides))
            previous = decrement
        if moved is linearization:
            return linearization, point
        return self._settle(moved) or (linearization, point)

    def _centring_step(
        self,
        linearization: Linearization,
        primal: NullDirections | None,
        dual: NullDirections | None,
    ) -> Array:
        interior = self._interior(linearization)[1]
        dy, ds = np.zeros(linearization.m), np.zeros(linearization.partition.dimension)
        if primal:
            ds = primal.step * self._best_length(interior, linearization.lift(primal.step), primal)
        if dual:
            dy = dual.step * self._best_length(interior, -self.problem.adjoint(dual.step), dual)
        return linearization.point + linearization.along(dy, ds)

    def _best_length(self, interior: Array, move: Array, side: NullDirections) -> float:
        """Minimise the barrier along a line, from the eigenvalues of the move."""
        cones = self.problem.cones
        spectrum, slope = cones.spectrum(interior, move), cones.identity() @ move / side.size
        reach = 1 / max(-spectrum.min(), slope / len(spectrum), NOISE)
        lengths = reach * LENGTHS
        return lengths[
            (slope * lengths - np.log1p(lengths[:, None] * spectrum).sum(axis=1)).argmin()
        ]


LENGTHS = np.concatenate((np.geomspace(1e-6, 0.5, 30), 1 - np.geomspace(0.4, 1e-3, 12)))
