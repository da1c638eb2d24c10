"""What the claims of solvers show at one time, once they are judged and, if need be, polished."""

from dataclasses import dataclass, replace

import numpy as np

from cvxpy_tv.conic import outcome
from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.certificate import certify
from cvxpy_tv.conic.effort import UNNOTICED, Budget
from cvxpy_tv.conic.face_effort import face_effort
from cvxpy_tv.conic.sample import USABLE, Sample, without_solution
from cvxpy_tv.conic.solvers.inequalities import InequalityBarrier
from cvxpy_tv.conic.solvers.rays import Refutation

from .corrector.newton import USUAL_ALLOWANCE, Corrector
from .corrector.state import State
from .judge import Judge
from .solvers.base import Candidate, Claim, Solver, Task

# A ray with a normwise error up to this suggests that there is no solution.
USABLE_RAY = 1e-5
# A ray that is no proof stands for a solution of this size, for which other units are sought.
RAY_LENGTH = 1e8
# Polishing may take this share of the solvers' effort. The first try may take so many
# factorizations, unless they cost far more than the solver did.
POLISHING_SHARE, LEAST_POLISHING = 0.3, 8.0
# At this gap it is clear which inequalities bind.
SORTING_GAP = 1e-10


@dataclass(frozen=True)
class Finding:
    """What one claim has shown. A proof `is_final`.

    Otherwise `error` is the residual of its point or the error of its ray, and `iterate` holds the
    flat x and the y that the solver reached.
    """

    sample: Sample
    error: float = np.inf
    is_final: bool = False
    state: State | None = None
    iterate: tuple[Array, Array] | None = None

    @property
    def is_certain(self) -> bool:
        return self.sample.is_certain

    def or_better(self, other: "Finding") -> "Finding":
        """Return the better of two findings; this one if they are equal."""
        return min(self, other, key=Finding._rank)

    def _rank(self) -> tuple[bool, bool, bool, float]:
        is_error = self.sample.status == outcome.SOLVER_ERROR
        return not self.is_final, not self.is_certain, is_error, self.error


class Examination:
    """The judging of all claims about one task, which share an allowance for polishing."""

    def __init__(self, judge: Judge, task: Task) -> None:
        self.judge, self.task, self.work = judge, task, task.budget.work
        self.nothing = Finding(without_solution(task.t, outcome.SOLVER_ERROR))
        # The effort at the start, and how much has gone into polishing since.
        self._began, self._polishing = self.work.effort, 0.0

    def of_solver(self, solver: Solver, budget: Budget) -> Finding:
        """Run a solver until one of its claims is a proof; return the best finding."""
        best = self.nothing
        for claim in solver.run(replace(self.task, budget=budget)):
            best = best.or_better(self.of_claim(claim, not solver.is_first_order))
            if best.is_final or self.work.is_late():
                break
        return best

    def of_claim(self, claim: Claim, may_polish: bool) -> Finding:
        if isinstance(claim, Refutation):
            return self._of_ray(claim)
        may_polish = may_polish and not self.work.is_late()
        best = self._with_bounds_sorted(claim) if may_polish else self.nothing
        return best if best.is_final else best.or_better(self._of_point(claim, may_polish))

    def _of_ray(self, claim: Refutation) -> Finding:
        problem, ray = self.task.problem, claim.answer
        status = outcome.kind(ray.status)
        if problem.form.dual_reading:
            status = outcome.dualized(status)
        if ray.x is None or ray.y is None:  # a named solver gives its word, and no ray
            return Finding(without_solution(self.task.t, outcome.inaccurate(status)), USABLE)
        if not np.isfinite(claim.error):
            return self.nothing
        sample, length = self.nothing.sample, RAY_LENGTH / max(largest(ray.x), largest(ray.y))
        if claim.error <= USABLE_RAY:
            status = status if claim.is_proof else outcome.inaccurate(status)
            sample = without_solution(sample.t, status)
            sample = replace(sample, ray=ray, theta=problem.data.theta[0], form=problem.form)
        iterate = length * ray.x, length * ray.y
        return Finding(sample, claim.error, claim.is_proof, iterate=iterate)

    def _of_point(self, claim: Candidate, may_polish: bool = True) -> Finding:
        """Certify a solver's point: polished if that is wanted or needed, else as it is."""
        task, judge = self.task, self.judge
        t, problem = task.t, task.problem
        is_polished = task.is_polished and may_polish
        if is_polished and (polished := self._polished(claim)):
            return polished
        raw = judge.certified(t, problem, claim.partition, claim.point)
        if raw.solved:
            raw = judge.with_ranks(problem, raw)
        # A better answer may still give the state that is wanted.
        is_final = not (is_polished and claim.is_provisional)
        if raw.status == outcome.OPTIMAL:
            return Finding(raw, raw.residual, is_final)
        if self.work.is_late() and raw.solved:
            return Finding(raw, raw.residual)
        if may_polish and not is_polished and (polished := self._polished(claim)):
            return polished
        if claim.faithful and (found := judge.optimal(t, problem, *claim.faithful())):
            return Finding(found, found.residual, is_final)
        if not raw.solved:
            return self.nothing
        theta, points = problem.data.theta, claim.point[None]
        error = certify(problem.form, theta, claim.partition, points, task.tol).rough[0]
        iterate = claim.partition.x(claim.point), claim.point[: problem.form.m]
        return Finding(raw if error <= USABLE else self.nothing.sample, error, iterate=iterate)

    def _with_bounds_sorted(self, claim: Candidate) -> Finding:
        """Take a point from cliques to one that shows which inequalities bind, and judge that."""
        problem = self.task.problem
        if not (claim.faithful and InequalityBarrier.suits(problem.form)):
            return self.nothing
        method = InequalityBarrier(problem, claim.partition, claim.point)
        budget = Budget(self.work).at_most(
            USUAL_ALLOWANCE * face_effort(problem.form, claim.partition)
        )
        last = None
        for point in method.points([SORTING_GAP], False, budget):
            last = Candidate(*point, claim.is_provisional)
            if not self.task.is_polished and (found := self._of_point(last, False)).is_final:
                return found
        return self._of_point(last) if last else self.nothing

    def _polished(self, claim: Candidate) -> Finding | None:
        problem, before = self.task.problem, self.work.effort
        solving = before - self._began - self._polishing
        allowance = POLISHING_SHARE * solving - self._polishing
        if not self._polishing:
            first = min(LEAST_POLISHING * problem.form.effort, max(2 * solving, UNNOTICED))
            allowance = max(allowance, first)
        if problem.form.layout.sparse:  # only Newton's method makes a factor narrow
            allowance = np.inf
        corrector = Corrector(problem, self.task.budget.at_most(allowance))
        found = self.judge.polished(self.task.t, corrector, claim.partition, claim.point)
        self._polishing += self.work.effort - before
        return Finding(found[0], found[0].residual, True, found[1]) if found else None
