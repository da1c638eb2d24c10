"""Cold solves: which solver goes first, and how its answer becomes a certified sample.

A status must not depend on what was solved before. So solvers are tried until one gives a proof,
either a point that passes the certificate or a ray that does, and only their order may vary.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from cvxpy_tv.conic import outcome
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import certify, ray_error
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import SolverAnswer
from cvxpy_tv.conic.sample import USABLE, Sample, without_solution
from cvxpy_tv.conic.solvers.cliques import CliqueForm
from cvxpy_tv.conic.solvers.export import Clarabel, clarabel_work
from cvxpy_tv.conic.solvers.interior_point import InteriorPoint
from cvxpy_tv.conic.solvers.rays import refined_ray
from cvxpy_tv.conic.solvers.scs import Scs

from .corrector.newton import Corrector
from .corrector.state import State
from .parametric import ParametricProblem

Solver: TypeAlias = Callable[[Snapshot, float], SolverAnswer]

# Newton's method tries to take over from the interior-point method at these errors.
HANDOVERS = [1e-4, 1e-7]
# By flops an iteration: up to this, compiled Clarabel beats the built-in method's Python;
CLARABEL_FASTER = 3e6
# up to this, it is worth a try at improving an inaccurate solution;
CLARABEL_CHEAP = 1e8
# and up to this, it can make up for a failure.
CLARABEL_FEASIBLE = 3e10
# A ray with an error up to this is worth refining;
ROUGH_RAY = 1e-2
# up to this, it is an inaccurate proof that there is no solution;
USABLE_RAY = 1e-5
# up to this, it is a proof unless another solver finds a solution after all;
PROVING_RAY = 1e-7
# and up to this, from a solver that converged, no other solver is asked.
FINAL_RAY = 1e-9
# With an error e, eigenvalues that vanish in both x and z are left at about this multiple of √e.
UNDECIDED_EIGENVALUE = 10.0


@dataclass(frozen=True)
class Finding:
    """A finding is what one answer of a solver has shown.

    `error` is the residual of its point or the error of its ray. A proof `is_final`.
    """

    sample: Sample
    error: float = np.inf
    is_final: bool = False
    state: State | None = None


class ColdSolver:
    """The cold solver answers at one time with no starting point, by one solver after another.

    `named` is the user's choice, which replaces all others.
    """

    def __init__(self, parametric: ParametricProblem, named: Solver | None = None) -> None:
        self.parametric, self.named = parametric, named
        self._clarabel: Clarabel | None = None
        self._scs: Scs | None = None
        self._cliques: CliqueForm | None = None
        self._solved_before = False
        # The last constraint data that were tested for feasibility, and the ray if they had none.
        self._feasibility: tuple[Array, Sample | None] | None = None

    def __call__(self, t: float, resume: bool) -> tuple[Sample, State | None]:
        """Return the sample at t; with `resume` also a state to follow from, if there is one."""
        problem = self.parametric.at(t)
        found = self._best_finding(t, problem, resume)
        self._solved_before = True
        is_unbounded = outcome.kind(found.sample.status) == outcome.UNBOUNDED
        if is_unbounded and (infeasible := self._infeasibility(t, problem)):
            return replace(infeasible, t=t), None
        return found.sample, found.state

    def clarabel(self, problem: Snapshot, accuracy: float) -> SolverAnswer:
        self._clarabel = self._clarabel or Clarabel(problem.form)
        return self._clarabel(problem, accuracy)

    def scs(self, problem: Snapshot, accuracy: float) -> SolverAnswer:
        self._scs = self._scs or Scs(problem.form)
        return self._scs(problem, accuracy)

    def _in_dense_blocks(self, problem: Snapshot) -> Snapshot:
        """Return the problem as the solvers take it: with sparse blocks split into cliques."""
        if not problem.form.layout.sparse:
            return problem
        self._cliques = self._cliques or CliqueForm(problem.form)
        return self._cliques.expanded(problem)

    def _solvers(self, form: ScaledForm) -> list[tuple[Solver | None, bool]]:
        """List the solvers in order, None for the built-in one.

        Each comes with whether it is worth running just to improve on an answer that is in doubt.
        """
        if self.named:
            return [(self.named, True)]
        work = clarabel_work(form)
        solvers: list[tuple[Solver | None, bool]] = [(None, True)]
        if work < CLARABEL_FEASIBLE:
            goes_first = work < CLARABEL_FASTER and self._solved_before
            solvers.insert(0 if goes_first else 1, (self.clarabel, work <= CLARABEL_CHEAP))
        return [*solvers, (self.scs, False)]

    def _answers(
        self, solver: Solver | None, problem: Snapshot, early: bool
    ) -> Iterator[SolverAnswer]:
        """Run a solver. The built-in one answers several times, with `early` also roughly."""
        work, accuracy = self.parametric.work, min(self.parametric.tol, 1e-8)
        work.ipm_solves += 1
        if solver:
            yield solver(problem, max(accuracy / (10 if self.named else 100), 1e-13))
            return
        method = InteriorPoint(problem)
        try:
            yield from method.guesses(
                [*(HANDOVERS if early else []), accuracy / 10, accuracy / 1000]
            )
        finally:
            work.factorizations += method.iterations

    def _best_finding(self, t: float, problem: Snapshot, resume: bool) -> Finding:
        best = Finding(without_solution(t, outcome.SOLVER_ERROR))
        given = self._in_dense_blocks(problem)
        for solver, improves in self._solvers(given.form):
            is_answered = best.sample.solved or best.error <= PROVING_RAY
            if is_answered and not improves:
                continue
            for answer in self._answers(solver, given, resume):
                if answer.status == outcome.OPTIMAL:
                    found = self._from_point(t, problem, *self._point(problem, answer), resume)
                else:
                    found = self._from_ray(t, given, answer)
                if found.is_final:
                    return found
                best = min(best, found, key=lambda finding: finding.error)
            if best.sample.status == outcome.OPTIMAL:
                break
        return best

    def _from_ray(self, t: float, problem: Snapshot, answer: SolverAnswer) -> Finding:
        """Judge a claim that there is no solution. Only a named solver is taken at its word."""
        status = answer.status
        if self.parametric.form.dual_reading:
            status = outcome.dualized(status)
        if answer.x is None or answer.y is None:
            return Finding(without_solution(t, status), is_final=self.named is not None)
        if FINAL_RAY < (error := ray_error(problem, answer)) <= ROUGH_RAY:
            answer, error = refined_ray(problem, answer, FINAL_RAY)
        if error > USABLE_RAY and not self.named:
            return Finding(without_solution(t, outcome.SOLVER_ERROR))
        has_converged = status == outcome.kind(status)
        is_proof = error <= PROVING_RAY or (has_converged and self.named is not None)
        status = outcome.kind(status) if is_proof else outcome.inaccurate(status)
        if self._cliques:
            assert answer.x is not None and answer.y is not None
            answer = SolverAnswer(answer.status, *self._cliques.restricted(answer.x, answer.y))
        sample = replace(without_solution(t, status), ray=answer, theta=problem.data.theta[0])
        return Finding(sample, min(error, USABLE), has_converged and error <= FINAL_RAY)

    def _point(self, problem: Snapshot, answer: SolverAnswer) -> tuple[Partition, Array]:
        """Return a solver's solution as a point that makes no claim about its ranks."""
        assert answer.x is not None and answer.y is not None
        if self._cliques:
            return self._cliques.point(answer.x, answer.y)
        return problem.cones.whole(answer.y, answer.x)

    def _from_point(
        self, t: float, problem: Snapshot, partition: Partition, point: Array, resume: bool
    ) -> Finding:
        """Certify a solver's point: polished if that is wanted or needed, else as it is."""
        if resume and (polished := self._polished(t, problem, partition, point)):
            return polished
        raw = self._unpolished(t, problem, partition, point)
        if raw.status == outcome.OPTIMAL:
            # At a loose tolerance, a better answer may still give the state that is wanted.
            return Finding(raw, raw.residual, not resume or raw.residual < HANDOVERS[-1])
        if not resume and (polished := self._polished(t, problem, partition, point)):
            return polished
        if raw.solved and (error := self._rough_error(problem, raw)) <= USABLE:
            return Finding(raw, error)
        return Finding(without_solution(t, outcome.SOLVER_ERROR))

    def _rough_error(self, problem: Snapshot, sample: Sample) -> float:
        """Return the residual as other solvers measure it: relative to the terms of the value."""
        assert sample.partition is not None and sample.point is not None
        theta, point = problem.data.theta, sample.point[None]
        return certify(problem.form, theta, sample.partition, point, self.parametric.tol).rough[0]

    def _infeasibility(self, t: float, problem: Snapshot) -> Sample | None:
        """Solve with no objective, as an improving ray proves nothing without a feasible point.

        Return the sample that proves infeasibility, if there is one.
        """
        form, data = self.parametric.form, problem.data
        if form.dual_reading:
            data, constraints = replace(data, b=np.zeros_like(data.b)), data.c
        else:
            data, constraints = replace(data, c=np.zeros_like(data.c)), data.b
        if form.moving:
            constraints = data.theta
        if self._feasibility is None or not np.array_equal(self._feasibility[0], constraints):
            self._feasibility = constraints, self._first_ray(t, replace(problem, data=data))
        return self._feasibility[1]

    def _first_ray(self, t: float, problem: Snapshot) -> Sample | None:
        """Ask the solvers in turn until one finds a feasible point, or proves that none exists."""
        problem = self._in_dense_blocks(problem)
        for solver, _ in self._solvers(problem.form):
            for answer in self._answers(solver, problem, False):
                if answer.status == outcome.OPTIMAL:
                    return None
                sample = self._from_ray(t, problem, answer).sample
                if sample.status == outcome.INFEASIBLE:
                    return sample
        return None

    def _certified(self, t: float, problem: Snapshot, partition: Partition, point: Array) -> Sample:
        theta, times = problem.data.theta, np.array([t])
        return self.parametric.certified_against(theta, times, partition, point[None])[0]

    def _polished(
        self, t: float, problem: Snapshot, partition: Partition, point: Array
    ) -> Finding | None:
        if state := Corrector(problem, self.parametric.work).polish(t, partition, point):
            sample = self._certified(t, problem, state.partition, state.point)
            if sample.status == outcome.OPTIMAL:
                return Finding(sample, sample.residual, True, state)
        return None

    def _unpolished(
        self, t: float, problem: Snapshot, partition: Partition, point: Array
    ) -> Sample:
        """Certify the point as it is. Its ranks count what clearly belongs to the user's side."""
        cones = problem.cones
        sample = self._certified(t, problem, partition, point)
        if not sample.solved:
            return sample
        z = problem.c - problem.adjoint(point[: partition.m])
        undecided = UNDECIDED_EIGENVALUE * np.sqrt(
            abs(partition.x(point) @ z) / max(cones.degree, 1)
        )
        shift = -undecided if self.parametric.form.dual_reading else undecided
        partition, *_ = partition.resplit(point, z + shift * cones.identity(), sticky=False)
        return replace(sample, ranks=partition.ranks)
