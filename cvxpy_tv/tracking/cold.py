"""Cold solves: which solver goes first, and how its answer becomes a certified point."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from cvxpy_tv.conic import outcome
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import SolverAnswer
from cvxpy_tv.conic.sample import USABLE, Sample, without_solution
from cvxpy_tv.conic.solvers.export import Clarabel, clarabel_work
from cvxpy_tv.conic.solvers.interior_point import InteriorPoint
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.corrector.state import State

from .backoff import Backoff
from .parametric import ParametricProblem

Solver: TypeAlias = Callable[[Snapshot, float], SolverAnswer]

# Newton's method tries to take over from the interior-point method at these errors.
HANDOVERS = [1e-4, 1e-7]
# By flops an iteration: up to the first figure compiled Clarabel beats the built-in method's
# Python, up to the second it may improve an inaccurate answer, and up to the third make up
# for a failure.
CLARABEL_FASTER, CLARABEL_CHEAP, CLARABEL_FEASIBLE = 3e6, 1e8, 3e10


class ColdSolver:
    """The cold solver answers at one time with no starting point, by one solver after another.

    `named` is the user's choice, which replaces all others.
    `last_resort` takes the problems that are too large for Clarabel.
    """

    def __init__(
        self, parametric: ParametricProblem, named: Solver | None, last_resort: Solver | None
    ) -> None:
        self.parametric, self.named, self.last_resort = parametric, named, last_resort
        self._clarabel: Clarabel | None = None
        self._second_solver, self._polishing = Backoff(), Backoff()
        self._solved_before = False
        self._feasibility: tuple[Array, bool] | None = None  # constraint data, and their verdict

    def clarabel(self, problem: Snapshot, accuracy: float) -> SolverAnswer:
        self._clarabel = self._clarabel or Clarabel(self.parametric.form)
        return self._clarabel(problem, accuracy)

    def _solvers(self) -> list[Solver | None]:
        """In the order of trial; None is the built-in method."""
        if self.named:
            return [self.named]
        work = clarabel_work(self.parametric.form)
        if work < CLARABEL_FASTER and self._solved_before:
            return [self.clarabel, None]
        second = self.clarabel if work < CLARABEL_FEASIBLE else self.last_resort
        return [None, second] if second else [None]

    def _guesses(
        self, solver: Solver | None, problem: Snapshot, early: bool
    ) -> Iterator[SolverAnswer]:
        parametric = self.parametric
        parametric.work.ipm_solves += 1
        if solver:
            yield solver(
                problem, max(min(parametric.tol, 1e-8) / (10 if self.named else 100), 1e-13)
            )
            return
        final = [min(parametric.tol, 1e-8) / factor for factor in (10, 1000)]
        method = InteriorPoint(problem)
        try:
            yield from method.guesses(HANDOVERS * early + final)
        finally:
            parametric.work.factorizations += method.iterations

    def __call__(self, t: float, resume: bool) -> tuple[Sample, State | None]:
        """The answer at t; with `resume` also a state to track from, if there is one."""
        problem = self.parametric.at(t)
        sample, state = self._solve(t, problem, resume)
        if outcome.kind(sample.status) == outcome.UNBOUNDED and self._is_infeasible(problem):
            return without_solution(t, outcome.INFEASIBLE), None
        return sample, state

    def _is_infeasible(self, problem: Snapshot) -> bool:
        """A ray proves nothing unless there is a point to start from: solve with no objective."""
        data, dual = problem.data, self.parametric.form.dual_reading
        data = replace(data, b=0 * data.b) if dual else replace(data, c=0 * data.c)
        constraints = data.theta if self.parametric.form.moving else data.c if dual else data.b
        if self._feasibility is None or not np.array_equal(self._feasibility[0], constraints):
            guess = next(
                self._guesses(self._solvers()[0], replace(problem, data=data), False), None
            )
            empty = outcome.UNBOUNDED if dual else outcome.INFEASIBLE
            self._feasibility = constraints, guess is not None and guess.status == empty
        return self._feasibility[1]

    def _solve(self, t: float, problem: Snapshot, resume: bool) -> tuple[Sample, State | None]:
        best, solvers, self._solved_before = (
            without_solution(t, outcome.SOLVER_ERROR),
            self._solvers(),
            True,
        )
        for attempt, solver in enumerate(solvers):
            is_dear = solver is not None and clarabel_work(self.parametric.form) > CLARABEL_CHEAP
            if attempt and ((best.solved and is_dear) or not self._second_solver.take_turn()):
                break
            best, state = self._try(
                t, problem, self._guesses(solver, problem, resume), resume, best
            )
            decided = best.status in (outcome.OPTIMAL, outcome.INFEASIBLE, outcome.UNBOUNDED)
            if attempt:
                self._second_solver.note(decided)
            if decided:
                return best, state
        return best, None

    def _try(
        self,
        t: float,
        problem: Snapshot,
        guesses: Iterator[SolverAnswer],
        resume: bool,
        best: Sample,
    ) -> tuple[Sample, State | None]:
        for guess in guesses:
            if guess.x is None or guess.y is None:
                status = guess.status
                if best.solved or status == outcome.SOLVER_ERROR:
                    break
                dual = self.parametric.form.dual_reading
                return without_solution(t, outcome.dualized(status) if dual else status), None
            if resume and (found := self._polished(t, problem, guess.x, guess.y)):
                return found
            raw = self._unpolished(t, problem, guess.x, guess.y)
            if (
                raw.residual <= max(USABLE, self.parametric.tol)
                and not best.residual <= raw.residual
            ):
                best = raw
            if best.status == outcome.OPTIMAL and (not resume or best.residual < HANDOVERS[-1]):
                break
            if not resume and self._polishing.take_turn():
                found = self._polished(t, problem, guess.x, guess.y)
                self._polishing.note(found is not None)
                if found:
                    return found
        return best, None

    def _judged(self, t: float, problem: Snapshot, partition: Partition, point: Array) -> Sample:
        return self.parametric.certified_against(
            problem.data.theta, np.array([t]), partition, point[None]
        )[0]

    def _polished(
        self, t: float, problem: Snapshot, x: Array, y: Array
    ) -> tuple[Sample, State] | None:
        if state := Corrector(problem, self.parametric.work).polish(t, x, y):
            sample = self._judged(t, problem, state.partition, state.point)
            if sample.status == outcome.OPTIMAL:
                return sample, state
        return None

    def _unpolished(self, t: float, problem: Snapshot, x: Array, y: Array) -> Sample:
        sample = self._judged(t, problem, *problem.cones.whole(y, x))
        if not sample.solved:
            return sample
        ranks = problem.cones.split(y, x - problem.c + problem.adjoint(y))[0].ranks
        return replace(sample, ranks=ranks)
