"""An infeasible primal-dual interior-point method: HKM direction, Mehrotra's corrector."""

from collections.abc import Iterator

import numpy as np

from .arrays import Array, dense, largest
from .form import Snapshot
from .outcome import INFEASIBLE, OPTIMAL, UNBOUNDED, Guess
from .saddle import ShiftedSaddle

MAX_ITERATIONS = 100
# Give up after this many iterations in which neither the error nor a ray has improved.
PATIENCE = 8
# A ray with this relative error proves that no solution has a norm below its reciprocal.
RAY_ERROR = 1e-9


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

    def guesses(self, accuracies: list[float]) -> Iterator[Guess]:
        """An iterate for each accuracy, while they can be reached; then the best, or a ray."""
        wanted, best, lowest, idle = list(accuracies), None, [np.inf] * 3, 0
        with np.errstate(all="ignore"):
            errors = self._errors()
        while self.iterations < MAX_ITERATIONS and idle < PATIENCE and np.isfinite(errors[0]):
            idle = (
                0 if any(e < 0.9 * low for e, low in zip(errors, lowest, strict=True)) else idle + 1
            )
            if errors[0] < lowest[0]:
                best = Guess(OPTIMAL, self.x, self.y)
            lowest = list(map(min, errors, lowest))
            if min(errors[1:]) < RAY_ERROR:
                yield Guess(INFEASIBLE if errors[1] < RAY_ERROR else UNBOUNDED)
                return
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
        if best:
            yield best

    def _errors(self) -> tuple[float, float, float]:
        """Of the iterate as a solution, as a proof of infeasibility, and as an unbounded ray."""
        problem = self.problem
        image, pull = problem.apply(self.x), problem.adjoint(self.y) + self.z
        self.primal_residual, self.dual_residual = problem.b - image, problem.c - pull
        primal, dual, self.gap = problem.c @ self.x, problem.b @ self.y, self.x @ self.z
        error = max(
            largest(self.primal_residual / (1 + np.abs(problem.b))),
            largest(self.dual_residual) / self.c_size,
            max(self.gap, abs(primal - dual)) / (1 + abs(dual)),
        )
        return (
            error,
            largest(pull) * self.b_size / dual if dual > 0 else np.inf,
            largest(image) * self.c_size / -primal if primal < 0 else np.inf,
        )

    def _step(self) -> None:
        self.iterations += 1
        cones, x, z = self.cones, self.x, self.z
        w = cones.inverse(z)
        system = ShiftedSaddle(self.problem.schur(x, w), self.B)
        if largest(self.dual_residual) < 1e-14 * self.c_size:
            self.dual_residual = np.zeros(cones.size)
            drift = self.dual_residual
        else:
            drift = cones.triple(x, self.dual_residual, w)

        aim = -x * self.signed
        dx, dy, dz = self._direction(system, w, aim, drift)
        primal, dual = cones.reach(x, dx, 1.0), cones.reach(z, dz, 1.0)
        shortest = min(primal, dual)
        if cones.degree:
            kept = max((x + primal * dx) @ (z + dual * dz), 0) / self.gap
            target = min(kept, 1) ** max(1, 3 * shortest**2) * self.gap / cones.degree
            aim += target * w - cones.triple(dx, dz, w)
            dx, dy, dz = self._direction(system, w, aim, drift)

        fraction = 0.9 + 0.09 * shortest
        primal, dual = (fraction * cones.reach(*ray, 1 / fraction) for ray in ((x, dx), (z, dz)))
        self.x, self.y, self.z = x + primal * dx, self.y + dual * dy, z + dual * dz

    def _direction(
        self, system: ShiftedSaddle, w: Array, aim: Array, drift: Array
    ) -> tuple[Array, Array, Array]:
        """Solve A·dx = rₚ, A*·dy + dz = r_d and dx + triple(x, dz, w) = aim."""
        problem, m, free = self.problem, len(self.y), self.cones.free
        q = self.primal_residual - problem.apply(aim - drift)
        solution = system.solve(np.concatenate((q, self.dual_residual[:free])))
        dz = self.dual_residual - problem.adjoint(solution[:m])
        dz[:free] = 0
        dx = aim - self.cones.triple(self.x, dz, w)
        dx[:free] = solution[m:]
        return dx, solution[:m], dz
