"""Cold solves: which solver goes first, and how its answer becomes a certified sample.

A status must not depend on what was solved before. So solvers are tried until one gives a proof,
either a point that passes the certificate or a ray that does, and only their order may vary.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxpy_tv.conic import outcome
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import certify
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.sample import USABLE, Sample, without_solution

from .corrector.newton import Corrector
from .corrector.state import State
from .judge import Judge
from .on_face import FaceSolver
from .parametric import ParametricProblem
from .solver_chain import FINAL_RAY, HANDOVERS, Candidate, Refutation, Solver, SolverChain

# A ray with an error up to this is an inaccurate proof that there is no solution.
USABLE_RAY = 1e-5
# Up to this it is a proof, unless another solver finds a solution after all. None is asked if the
# solver converged and the error is at most `FINAL_RAY`.
PROVING_RAY = 1e-7
# The corrector gives a provisional answer back to its solver at a step this many times the point.
HOPELESS_STEP = 100.0
# Polishing may take this share of the solvers' effort, and at least that of so many factorizations.
POLISHING_SHARE, LEAST_POLISHING = 0.3, 8.0
# A problem is reduced to a face at most this often in a row.
REDUCTIONS = 3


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

    `named` is the user's choice, which replaces all others. Otherwise a problem without a Slater
    point may take so many `reductions`.
    """

    def __init__(
        self,
        parametric: ParametricProblem,
        named: Solver | None = None,
        reductions: int = REDUCTIONS,
    ) -> None:
        self.parametric, self.named = parametric, named
        self._chain = SolverChain(parametric, named)
        self._judge = Judge(parametric)
        # The effort at the start of this solve, and how much has gone into polishing since.
        self._began = self._polishing = 0.0
        self._on_face: FaceSolver | None = None
        if reductions and not named:
            self._on_face = FaceSolver(parametric, partial(solved_once, reductions - 1))
        # The last constraint data that were tested for feasibility, and the ray if they had none.
        self._feasibility: tuple[Array, Sample | None] | None = None

    def __call__(self, t: float, resume: bool) -> tuple[Sample, State | None]:
        """Return the sample at t; with `resume` also a state to follow from, if there is one."""
        problem = self.parametric.at(t)
        self._began, self._polishing = self.parametric.work.effort, 0.0
        found = self._best_finding(t, problem, resume)
        if found.sample.status == outcome.OPTIMAL_INACCURATE and not problem.form.layout.sparse:
            sample, state = self._judge.resumed(found.sample) or (found.sample, None)
            found = Finding(sample, state=state)
        is_plain = found.sample.status == outcome.OPTIMAL and not found.sample.is_lifted
        if (
            self._on_face
            and is_plain
            and (safer := self._on_face.in_place_of(problem, found.sample))
        ):
            return safer, None
        is_unbounded = outcome.kind(found.sample.status) == outcome.UNBOUNDED
        if is_unbounded and (infeasible := self._infeasibility(t, problem)):
            return replace(infeasible, t=t), None
        return found.sample, found.state

    def _best_finding(self, t: float, problem: Snapshot, resume: bool) -> Finding:
        best = Finding(without_solution(t, outcome.SOLVER_ERROR))
        on_face = self._on_face
        if on_face and on_face.was_needed:
            if sample := on_face.sample(t, problem):
                return Finding(sample)
            on_face = None
        for attempt in self._chain.attempts(problem):
            is_answered = best.sample.solved or best.error <= PROVING_RAY
            if is_answered and not attempt.improves:
                continue
            for claim in attempt.run(problem, resume):
                if isinstance(claim, Candidate):
                    found = self._from_point(t, problem, claim, resume)
                else:
                    found = self._from_ray(t, problem, claim)
                if found.is_final:
                    return found
                best = min(best, found, key=lambda finding: finding.error)
            if best.sample.status == outcome.OPTIMAL:
                break
            is_refuted = not best.sample.solved and best.error <= PROVING_RAY
            if on_face and not is_refuted and (sample := on_face.sample(t, problem)):
                return Finding(sample)
            on_face = None
        return best

    def _from_ray(self, t: float, problem: Snapshot, claim: Refutation) -> Finding:
        """Judge a claim that there is no solution. Only a named solver is taken at its word."""
        status, error = claim.answer.status, claim.error
        if self.parametric.form.dual_reading:
            status = outcome.dualized(status)
        if error is None:
            return Finding(without_solution(t, status), is_final=self.named is not None)
        if error > USABLE_RAY:
            return Finding(without_solution(t, outcome.SOLVER_ERROR))
        has_converged = status == outcome.kind(status)
        status = outcome.kind(status) if error <= PROVING_RAY else outcome.inaccurate(status)
        sample = replace(without_solution(t, status), ray=claim.answer, theta=problem.data.theta[0])
        return Finding(sample, error, has_converged and error <= FINAL_RAY)

    def _from_point(self, t: float, problem: Snapshot, claim: Candidate, resume: bool) -> Finding:
        """Certify a solver's point: polished if that is wanted or needed, else as it is."""
        if resume and (polished := self._polished(t, problem, claim)):
            return polished
        raw = self._judge.certified(t, problem, claim.partition, claim.point)
        if raw.solved:
            raw = self._judge.with_ranks(problem, raw)
        if raw.status == outcome.OPTIMAL:
            # At a loose tolerance, a better answer may still give the state that is wanted.
            return Finding(raw, raw.residual, not resume or raw.residual < HANDOVERS[-1])
        if not resume and (polished := self._polished(t, problem, claim)):
            return polished
        faithful = None if claim.is_provisional else claim.faithful
        if faithful and (found := self._judge.optimal(t, problem, *faithful())):
            return Finding(found, found.residual, True)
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
        for attempt in self._chain.attempts(problem):
            for claim in attempt.run(problem, False):
                if isinstance(claim, Candidate):
                    return None
                sample = self._from_ray(t, problem, claim).sample
                if sample.status == outcome.INFEASIBLE:
                    return sample
        return None

    def _polished(self, t: float, problem: Snapshot, claim: Candidate) -> Finding | None:
        # Where Newton's steps are long, the solver's own iterations gain more for the same cost.
        longest = HOPELESS_STEP if claim.is_provisional else np.inf
        work = self.parametric.work
        before = work.effort
        allowance = POLISHING_SHARE * (before - self._began - self._polishing) - self._polishing
        if not self._polishing:
            allowance = max(allowance, LEAST_POLISHING * problem.form.effort)
        if problem.form.layout.sparse:  # only Newton's method makes a factor narrow
            allowance = np.inf
        corrector = Corrector(problem, work, longest_step=longest, allowance=allowance)
        found = self._judge.polished(t, corrector, claim.partition, claim.point)
        self._polishing += work.effort - before
        return Finding(found[0], found[0].residual, True, found[1]) if found else None


def solved_once(reductions: int, parametric: ParametricProblem) -> Sample:
    """Solve a problem that does not depend on time."""
    return ColdSolver(parametric, reductions=reductions)(0.0, False)[0]
