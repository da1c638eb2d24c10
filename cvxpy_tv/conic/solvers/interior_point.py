"""An infeasible primal-dual interior-point method.

Its direction is that of Helmberg, Rendl, Vanderbei and Wolkowicz (SIAM J. Optim. 6, 1996), or HKM.
The iterate is (x, y, z), and H is the cones' metric there. The residuals are rₚ = b − A·x and
r_d = c − A*·y − z. Each step solves [M B; Bᵀ 0], where M = A·H·A* is the Schur matrix, and B holds
the columns of A for the free variables.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.effort import never
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.linalg.base import Factorization
from cvxpy_tv.conic.linalg.quasidefinite import Workspace
from cvxpy_tv.conic.outcome import INFEASIBLE, OPTIMAL, UNBOUNDED, SolverAnswer, inaccurate

from .mehrotra import Direction, StepRule, System, predictor_corrector

# This is only a backstop: a run that stalls is ended by PATIENCE.
MAX_ITERATIONS = 100
# The first iterate is this many times the size of the data, since infeasible methods do best
# when they start beyond the solution.
START_FACTOR = 5
# A direction is refined at most this often, and only while its error in A·dx = rₚ could move the
# objective by more than this share of the gap. The error must halve within the patience.
REFINEMENTS, REFINEMENT_PATIENCE = 40, 6
HARMLESS_GAP_SHARE = 0.01
# A relative dual residual below this is rounding error, and is taken as zero.
DUAL_ROUNDING = 1e-14
# An error has improved when it falls below this share of its lowest value so far.
IMPROVEMENT = 0.9
# Most problems that have a Slater point become feasible within this many iterations.
EAGER_ITERATIONS = 4
# Give up after this many iterations in which neither the error nor a ray has improved.
PATIENCE = 5
# A ray with this relative error proves that no solution has a norm below its reciprocal.
RAY_ERROR = 1e-13


class Errors(NamedTuple):
    """The distances of an iterate from each of the three ways in which a run can end."""

    solution: float  # as an optimal point: the worst of both residuals and the relative gap
    infeasible: float  # of (y, z) as a ray that proves infeasibility
    unbounded: float  # of x as a ray that proves unboundedness
    # The parts of `solution`. One may have to grow for another to fall.
    primal: float
    dual: float
    gap: float  # ⟨x, z⟩

    @property
    def ray(self) -> float:
        return min(self.infeasible, self.unbounded)

    def improves_on(self, lowest: "Errors") -> bool:
        """Tell whether any error is clearly below its lowest so far."""
        return any(a < IMPROVEMENT * b for a, b in zip(self, lowest, strict=True))


class InteriorPoint:
    """One run of the interior-point method on a snapshot, which `guesses` drives.

    Runs that follow one another can share a `workspace`.
    """

    rule = StepRule()

    def __init__(
        self,
        problem: Snapshot,
        report: Callable[[float], None] | None = None,
        workspace: Workspace | None = None,
    ) -> None:
        self.problem, self.report = problem, report
        self.cones = problem.cones
        self.iterations = 0
        self._workspace = workspace or Workspace()
        # The primal residual counts with this weight, which is low if the caller can remove it.
        self.primal_weight = 1.0
        self.B = (
            problem.A[:, : self.cones.free] if self.cones.free else np.zeros((problem.form.m, 0))
        )
        self.b_size, self.c_size = 1 + largest(problem.b), 1 + largest(problem.c)
        identity = self.cones.identity()
        c_rms = np.linalg.norm(problem.c) / np.sqrt(max(self.cones.degree, 1))
        self.x = START_FACTOR * self.b_size * identity
        self.z = START_FACTOR * (self.c_size + c_rms) * identity
        self.y = np.zeros(problem.form.m)

    @property
    def effort(self) -> float:
        """The effort of one iteration."""
        form = self.problem.form
        return form.effort + (self.rule.correctors - 1) * form.call_effort / 3

    def guesses(
        self, accuracies: list[float], is_late: Callable[[], bool] = never
    ) -> Iterator[SolverAnswer]:
        """Iterate, and yield the best point so far each time it meets the next of the accuracies.

        If the run ends before the last accuracy, yield the best point that has not been yielded
        yet, and the best ray. While it `is_late`, it pauses after each iteration with its iterate.
        """
        wanted = list(accuracies)
        best = ray = None
        lowest = Errors(*[np.inf] * len(Errors._fields))
        idle = 0
        errors = self._update_residuals()
        while self.iterations < MAX_ITERATIONS and idle < PATIENCE and np.isfinite(errors.solution):
            if self.report:
                self.report(errors.solution)
            if errors.ray < lowest.ray:
                ray = self._ray(errors)
                if errors.ray < RAY_ERROR:
                    yield ray
                    return
            if errors.solution < lowest.solution:
                best = SolverAnswer(OPTIMAL, self.x, self.y)
            idle = 0 if errors.improves_on(lowest) else idle + 1
            lowest = Errors(*map(min, lowest, errors))
            if best and lowest.solution <= wanted[0]:
                wanted = [accuracy for accuracy in wanted if accuracy < lowest.solution]
                yield replace(best, is_provisional=bool(wanted))
                if not wanted:
                    return
                best = None
            elif self.iterations and is_late():
                yield SolverAnswer(OPTIMAL, self.x, self.y, is_provisional=True)
            try:
                with np.errstate(all="ignore"):
                    self._step()
                    errors = self._update_residuals()
            except np.linalg.LinAlgError:
                break
        if best:
            yield best
        if ray and lowest.ray < lowest.solution:
            yield replace(ray, status=inaccurate(ray.status))

    def _ray(self, errors: Errors) -> SolverAnswer:
        """Return the iterate as the ray that it is nearer to."""
        if errors.infeasible < errors.unbounded:
            return SolverAnswer(INFEASIBLE, np.zeros_like(self.x), self.y)
        return SolverAnswer(UNBOUNDED, self.x, np.zeros_like(self.y))

    def _update_residuals(self) -> Errors:
        """Store the residuals and the gap that the next step needs, and return the errors."""
        problem = self.problem
        primal_image = problem.apply(self.x)
        dual_image = problem.adjoint(self.y) + self.z
        self.primal_residual = problem.b - primal_image
        self.dual_residual = problem.c - dual_image
        self.gap = self.x @ self.z
        primal_value = problem.c @ self.x
        dual_value = problem.b @ self.y

        primal_error = largest(self.primal_residual / (1 + np.abs(problem.b)))
        self.dual_error = largest(self.dual_residual) / self.c_size
        apart = self.primal_weight * abs(primal_value - dual_value)
        gap_error = max(self.gap, apart) / (1 + abs(dual_value))
        infeasible = unbounded = np.inf
        if dual_value > 0:
            infeasible = float(largest(dual_image) * self.b_size / dual_value)
        if primal_value < 0:
            unbounded = float(largest(primal_image) * self.c_size / -primal_value)
        solution = max(self.primal_weight * primal_error, self.dual_error, float(gap_error))
        return Errors(solution, infeasible, unbounded, primal_error, self.dual_error, self.gap)

    def _step(self) -> float:
        """Take one predictor-corrector step, and return the shorter of its two lengths."""
        self.iterations += 1
        cones, x, z = self.cones, self.x, self.z
        self.metric = cones.metric(x, z)
        M = self.problem.form.assembly(self._workspace)
        self.metric.add_schur(M, self.problem.rows)
        system = M.interior(self.B)
        if self.dual_error < DUAL_ROUNDING:
            self.dual_residual = np.zeros(cones.size)

        def corrector(mu: float, centring: float) -> System:
            self._relax(mu, centring)
            drift = self._drift()
            return lambda aim: self._refined(system, self._direction(system, aim, drift))

        predictor = partial(self._direction, system, drift=self._drift())
        direction, primal_step, dual_step = predictor_corrector(
            cones, self.metric, x, z, predictor, corrector, self.rule
        )
        self.x = x + primal_step * direction.dx
        self.y = self.y + dual_step * direction.dy
        self.z = z + dual_step * direction.dz
        return min(primal_step, dual_step)

    def _drift(self) -> Array:
        """Return what the dual residual takes from dx."""
        if not self.dual_residual.any():
            return self.dual_residual
        return self.metric.apply(self.dual_residual)

    def _relax(self, mu: float, centring: float) -> None:
        """Change the residuals to those that a step towards the gap μ is to remove."""
        # Without a Slater point, meeting A·x = b ahead of the gap would drive y to infinity.
        is_late = self.iterations > EAGER_ITERATIONS
        if is_late and np.abs(self.primal_residual) @ np.abs(self.y) < self.gap:
            self.primal_residual = self.primal_residual * (1 - centring)

    def _direction(self, system: Factorization, aim: Array, drift: Array) -> Direction:
        """Solve A·dx = rₚ, A*·dy + dz = r_d and dx + H·dz = aim."""
        q = self.primal_residual - self.problem.apply(aim - drift)
        dx, dy, dz = self._response(system, q, self.dual_residual)
        return Direction(aim + dx, dy, dz)

    def _response(
        self, system: Factorization, q: Array, residual: Array
    ) -> tuple[Array, Array, Array]:
        """Solve the saddle system for dy, and recover dz and dx as if the aim were zero.

        `q` is the right-hand side of the rows of M, and `residual` stands for r_d.
        """
        m, free = len(self.y), self.cones.free
        solution = system.solve(np.concatenate((q, residual[:free])))
        dz = residual - self.problem.adjoint(solution[:m])
        dz[:free] = 0
        dx = -self.metric.apply(dz)
        dx[:free] = solution[m:]
        return dx, solution[:m], dz

    def _refined(self, system: Factorization, direction: Direction) -> Direction:
        """Correct a direction until it meets A·dx = rₚ well enough.

        Near the solution, M has lost digits that applying A and H still has. So
        this runs the conjugate residual method on those, with the factors of M as preconditioner.
        """
        weight = 1 + np.abs(self.y)
        harmless = HARMLESS_GAP_SHARE * self.gap
        searched: list[tuple[Array, Array]] = []
        missed = self.primal_residual - self.problem.apply(direction.dx)
        no_residual, total, errors = np.zeros_like(self.x), None, [np.inf] * REFINEMENT_PATIENCE
        while len(searched) < REFINEMENTS:
            errors.append(np.abs(missed) @ weight)
            if not harmless < errors[-1] < errors[-1 - REFINEMENT_PATIENCE] / 2:
                break
            parts = self._response(system, missed, no_residual)
            correction, image = np.concatenate(parts), weight * self.problem.apply(parts[0])
            for earlier, earlier_image in searched:
                overlap = earlier_image @ image / (earlier_image @ earlier_image)
                correction = daxpy(earlier, correction, a=-overlap)
                image -= overlap * earlier_image
            if not image @ image > 0:
                break
            searched.append((correction, image))
            length = image @ (weight * missed) / (image @ image)
            if total is None:
                total = np.concatenate((direction.dx, direction.dy, direction.dz))
            total = daxpy(correction, total, a=length)
            missed = missed - length * image / weight
        if total is None:
            return direction
        dx, dy, dz = np.split(total, [len(self.x), len(self.x) + len(self.y)])
        return Direction(dx, dy, dz)
