"""An infeasible primal-dual interior-point method: HKM direction, Mehrotra's corrector."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from cvxpy_tv.conic.arrays import Array, dense, largest
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.linalg.dense import ShiftedSaddle
from cvxpy_tv.conic.outcome import INACCURATE, INFEASIBLE, OPTIMAL, UNBOUNDED, SolverAnswer

Direction: TypeAlias = tuple[Array, Array, Array]  # dx, dy, dz

MAX_ITERATIONS = 100
REFINEMENTS = 8
# Most problems that have a Slater point become feasible within this many iterations.
EAGER = 4
# Give up after this many iterations in which neither the error nor a ray has improved.
PATIENCE = 5
# A ray with this relative error proves that no solution has a norm below its reciprocal.
RAY_ERROR = 1e-13
# If the method stalls short of that, it still is a proof below the first of these errors, and an
# inaccurate one below the second.
STALLED_RAY_ERRORS = (1e-9, 1e-6)


class InteriorPoint:
    def __init__(self, problem: Snapshot) -> None:
        self.problem, self.cones = problem, problem.cones
        self.iterations = 0
        self.B = dense(problem.A[:, : self.cones.free])
        self.b_size, self.c_size = 1 + largest(problem.b), 1 + largest(problem.c)
        identity = self.cones.identity()
        self.signed = np.arange(self.cones.size) >= self.cones.free
        breadth = np.linalg.norm(problem.c) / np.sqrt(max(self.cones.degree, 1))
        self.x = 5 * self.b_size * identity
        self.z = 5 * (self.c_size + breadth) * identity
        self.y = np.zeros(problem.form.m)

    def guesses(self, accuracies: list[float]) -> Iterator[SolverAnswer]:
        """An iterate for each accuracy, while they can be reached; then the best, or a ray."""
        wanted, best, lowest, idle = list(accuracies), None, np.full(6, np.inf), 0
        errors = self._errors()
        while self.iterations < MAX_ITERATIONS and idle < PATIENCE and np.isfinite(errors[0]):
            if min(errors[1:3]) < RAY_ERROR:
                yield SolverAnswer(INFEASIBLE if errors[1] < RAY_ERROR else UNBOUNDED)
                return
            if errors[0] < lowest[0]:
                best = SolverAnswer(OPTIMAL, self.x, self.y)
            # Far from the solution, one error may have to grow for another to fall.
            watched = 6 if lowest[0] > 1e-3 else 3
            idle = 0 if (errors < 0.9 * lowest)[:watched].any() else idle + 1
            lowest = np.minimum(errors, lowest)
            if best and lowest[0] <= wanted[0]:
                yield best
                best, wanted = None, [accuracy for accuracy in wanted if accuracy < lowest[0]]
                if not wanted:
                    return
            try:
                with np.errstate(all="ignore"):
                    self._step()
                    errors = self._errors()
            except np.linalg.LinAlgError:
                break
        if (ray := min(lowest[1:3])) < min(STALLED_RAY_ERRORS[1], lowest[0]):
            status = INFEASIBLE if lowest[1] < lowest[2] else UNBOUNDED
            yield SolverAnswer(status if ray < STALLED_RAY_ERRORS[0] else status + INACCURATE)
        elif best:
            yield best

    def _errors(self) -> Array:
        """Of the iterate as a solution, as a proof of infeasibility and as an unbounded ray; then
        its primal and its dual infeasibility, and ⟨x, z⟩."""
        problem = self.problem
        image, pull = problem.apply(self.x), problem.adjoint(self.y) + self.z
        self.primal_residual, self.dual_residual = problem.b - image, problem.c - pull
        primal, dual, self.gap = problem.c @ self.x, problem.b @ self.y, self.x @ self.z
        missed = largest(self.primal_residual / (1 + np.abs(problem.b)))
        self.dual_error = largest(self.dual_residual) / self.c_size
        gap = max(self.gap, abs(primal - dual)) / (1 + abs(dual))
        no_x = largest(pull) * self.b_size / dual if dual > 0 else np.inf
        no_y = largest(image) * self.c_size / -primal if primal < 0 else np.inf
        return np.array(
            [max(missed, self.dual_error, gap), no_x, no_y, missed, self.dual_error, self.gap]
        )

    def _step(self) -> None:
        self.iterations += 1
        cones, x, z = self.cones, self.x, self.z
        w = cones.inverse(z)
        system = ShiftedSaddle(self.problem.schur(x, w), self.B)
        if self.dual_error < 1e-14:
            self.dual_residual = np.zeros(cones.size)
            drift = self.dual_residual
        else:
            drift = cones.triple(x, self.dual_residual, w)

        aim = -x * self.signed
        dx, dy, dz = self._direction(system, w, aim - drift, aim)
        primal, dual = cones.reach(x, dx, 1.0, rough=True), cones.reach(z, dz, 1.0, rough=True)
        shortest = min(primal, dual)
        if cones.degree:
            kept = max((x + primal * dx) @ (z + dual * dz), 0) / self.gap
            centring = min(kept, 1) ** max(1, 3 * shortest**2)
            aim += centring * self.gap / cones.degree * w - cones.triple(dx, dz, w)
            # Without a Slater point, meeting A·x = b ahead of the gap would drive y to infinity.
            if self.iterations > EAGER and np.abs(self.primal_residual) @ np.abs(self.y) < self.gap:
                self.primal_residual = self.primal_residual * (1 - centring)
            dx, dy, dz = self._refined(system, w, self._direction(system, w, aim - drift, aim))

        fraction = 0.9 + 0.09 * shortest
        primal, dual = (fraction * cones.reach(v, dv, 1 / fraction) for v, dv in ((x, dx), (z, dz)))
        self.x, self.y, self.z = x + primal * dx, self.y + dual * dy, z + dual * dz

    def _direction(self, system: ShiftedSaddle, w: Array, known: Array, aim: Array) -> Direction:
        """Solve A·dx = rₚ, A*·dy + dz = r_d and dx + triple(x, dz, w) = aim, where dx would be
        `known` if dy were zero."""
        q = self.primal_residual - self.problem.apply(known)
        dx, dy, dz = self._response(system, w, q, self.dual_residual)
        return aim + dx, dy, dz

    def _response(self, system: ShiftedSaddle, w: Array, q: Array, residual: Array) -> Direction:
        m, free = len(self.y), self.cones.free
        solution = system.solve(np.concatenate((q, residual[:free])))
        dz = residual - self.problem.adjoint(solution[:m])
        dz[:free] = 0
        dx = -self.cones.triple(self.x, dz, w)
        dx[:free] = solution[m:]
        return dx, solution[:m], dz

    def _refined(self, system: ShiftedSaddle, w: Array, direction: Direction) -> Direction:
        """Near the end M has lost the digits that A·dx = rₚ needs; its operator has not. This is
        the conjugate residual method, with the factors of M as its preconditioner."""
        weight = 1 + np.abs(self.y)
        searched: list[tuple[Direction, Array]] = []
        missed = self.primal_residual - self.problem.apply(direction[0])
        while len(searched) < REFINEMENTS and np.abs(missed) @ weight > 0.01 * self.gap:
            more = self._response(system, w, missed, np.zeros(len(w)))
            image = weight * self.problem.apply(more[0])
            for earlier, known in searched:
                overlap = known @ image / (known @ known)
                more, image = plus(more, -overlap, earlier), image - overlap * known
            if not image @ image > 0:
                break
            searched.append((more, image))
            length = image @ (weight * missed) / (image @ image)
            direction, missed = plus(direction, length, more), missed - length * image / weight
        return direction


def plus(first: Direction, factor: float, second: Direction) -> Direction:
    dx, dy, dz = (a + factor * b for a, b in zip(first, second, strict=True))
    return dx, dy, dz
