"""The solvers that a cold solve can call, in the order in which they are worth calling."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import ray_error
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.effort import MILLISECOND
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.machine import available_memory
from cvxpy_tv.conic.outcome import OPTIMAL, SolverAnswer
from cvxpy_tv.conic.solvers.cliques import clique_entries
from cvxpy_tv.conic.solvers.export import Clarabel, clarabel_effort
from cvxpy_tv.conic.solvers.factorized import has_factors
from cvxpy_tv.conic.solvers.inequalities import InequalityBarrier
from cvxpy_tv.conic.solvers.interior_point import InteriorPoint
from cvxpy_tv.conic.solvers.rays import refined_ray
from cvxpy_tv.conic.solvers.scs import Scs, scs_effort
from cvxpy_tv.conic.solvers.staircase import Staircase

from .corrector.newton import USUAL_ALLOWANCE
from .parametric import ParametricProblem

Solver: TypeAlias = Callable[[Snapshot, float], SolverAnswer]

# Newton's method tries to take over from the interior-point method at these errors.
HANDOVERS = [1e-4, 1e-7]
# At this gap it is clear which inequalities bind.
SORTING_GAP = 1e-10
# Solvers aim at this share of the tolerance, or of the default one if that is tighter.
DEFAULT_ACCURACY = 1e-8
# By the effort of an iteration against the built-in method's: up to the first figure, Clarabel is
# worth a try at improving an inaccurate solution. Up to the second, it can make up for a failure.
CLARABEL_CHEAP, CLARABEL_FEASIBLE = 3.0, 300.0
# Clarabel goes first only below this effort of an iteration. On larger problems it loses more
# digits than the built-in method, which refines its directions.
BRIEF_ITERATION = 30 * MILLISECOND
# The iterations of a solver that does not tell them.
USUAL_ITERATIONS = 15
# The interior-point method takes about this many bytes for each entry of its Schur matrix.
CLIQUE_ENTRY_BYTES = 150.0
# A ray with an error up to the first figure is refined towards the second.
ROUGH_RAY, FINAL_RAY = 1e-2, 1e-9


@dataclass(frozen=True)
class Candidate:
    """A candidate is a solver's solution, as a point that makes no claim about its ranks.

    If it `is_provisional`, the solver can go on to a better one. One that has lost digits in
    joining cliques has a `faithful` twin, which is too wide to polish.
    """

    partition: Partition
    point: Array
    is_provisional: bool = False
    faithful: Callable[[], tuple[Partition, Array]] | None = None


@dataclass(frozen=True)
class Refutation:
    """A refutation is a solver's claim that there is no solution, with the error of its ray."""

    answer: SolverAnswer
    error: float | None


@dataclass(frozen=True)
class Attempt:
    """An attempt runs one solver on a snapshot; told to be early, it also answers roughly.

    If it `improves`, it is cheap enough to run just to improve on an answer that is in doubt.
    """

    run: Callable[[Snapshot, bool], Iterator[Candidate | Refutation]]
    improves: bool = True


class SolverChain:
    """The solver chain lists the attempts for one parametric problem.

    `named` is the user's choice of solver, which replaces all others. Except for the staircase,
    solvers get sparse blocks split into their cliques.
    """

    def __init__(self, parametric: ParametricProblem, named: Solver | None) -> None:
        self.parametric, self.named = parametric, named
        self.accuracy = min(parametric.tol, DEFAULT_ACCURACY)

    def __getstate__(self) -> dict:
        return {name: vars(self)[name] for name in ("parametric", "named", "accuracy")}

    def attempts(self, problem: Snapshot) -> Iterator[Attempt]:
        """Yield the attempts in order."""
        if self.named:
            yield Attempt(partial(self._outside, self._by_name, self.accuracy / 10))
            return
        if problem.form.layout.has_wide_cliques and has_factors(problem.form):
            yield Attempt(self._staircase)
            if clique_entries(problem.form) * CLIQUE_ENTRY_BYTES > available_memory():
                return
        ratio = clarabel_effort(self._dense_form) / self._dense_form.effort
        accuracy = max(self.accuracy / 100, 1e-13)
        attempts = [Attempt(self._interior_point)]
        if ratio < CLARABEL_FEASIBLE:
            clarabel = partial(self._outside, self._by_clarabel, accuracy)
            goes_first = ratio < 1 and clarabel_effort(self._dense_form) < BRIEF_ITERATION
            attempts.insert(0 if goes_first else 1, Attempt(clarabel, ratio <= CLARABEL_CHEAP))
        yield from attempts
        yield Attempt(partial(self._outside, self._by_scs, accuracy), False)

    @property
    def _dense_form(self) -> ScaledForm:
        return self.parametric.dense_blocks.form

    @cached_property
    def _clarabel(self) -> Clarabel:
        return Clarabel(self._dense_form)

    def _by_name(self, given: Snapshot, accuracy: float) -> SolverAnswer:
        assert self.named is not None
        self.parametric.work.effort += USUAL_ITERATIONS * given.form.effort
        return self.named(given, accuracy)

    def _by_clarabel(self, given: Snapshot, accuracy: float) -> SolverAnswer:
        answer = self._clarabel(given, accuracy, self.parametric.report_start)
        self.parametric.work.effort += self._clarabel.iterations * clarabel_effort(given.form)
        return answer

    def _by_scs(self, given: Snapshot, accuracy: float) -> SolverAnswer:
        solver = Scs(given.form)
        answer = solver.solve(given, accuracy)
        self.parametric.work.effort += solver.iterations * scs_effort(given.form)
        return answer

    def _staircase(self, problem: Snapshot, early: bool) -> Iterator[Candidate]:
        work, method = self.parametric.work, Staircase(problem, self.parametric.report_start)
        work.ipm_solves += 1
        try:
            # The last digits shrink the needless columns, which Newton's method is slow to drop.
            yield from (Candidate(*found) for found in method.points(self.accuracy / 1000))
        finally:
            work.add_factorizations(method.factorizations, problem.form.effort)

    def _interior_point(self, problem: Snapshot, early: bool) -> Iterator[Candidate | Refutation]:
        given, work = self.parametric.dense_blocks.expanded(problem), self.parametric.work
        method = InteriorPoint(given, self.parametric.report_start)
        accuracies = [*(HANDOVERS if early else []), self.accuracy / 10, self.accuracy / 1000]
        work.ipm_solves += 1
        try:
            for count, answer in enumerate(method.guesses(accuracies)):
                claim = self._translated(problem, given, answer)
                if isinstance(claim, Candidate) and early and count < len(HANDOVERS):
                    claim = replace(claim, is_provisional=not method.has_ended)
                yield from self._with_sorted_twin(problem, claim)
        finally:
            work.add_factorizations(method.iterations, method.effort)

    def _outside(
        self, solver: Solver, accuracy: float, problem: Snapshot, early: bool
    ) -> Iterator[Candidate | Refutation]:
        given = self.parametric.dense_blocks.expanded(problem)
        self.parametric.work.ipm_solves += 1
        claim = self._translated(problem, given, solver(given, max(accuracy, 1e-13)))
        yield from self._with_sorted_twin(problem, claim)

    def _with_sorted_twin(
        self, problem: Snapshot, claim: Candidate | Refutation
    ) -> Iterator[Candidate | Refutation]:
        """Yield a claim; and for a point from cliques, then one that shows which bounds bind."""
        yield claim
        form = problem.form
        if isinstance(claim, Candidate) and form.layout.sparse and InequalityBarrier.suits(form):
            report = self.parametric.report_start
            method = InequalityBarrier(problem, claim.partition, claim.point, report)
            found = next(method.points([SORTING_GAP], False, USUAL_ALLOWANCE * form.effort), None)
            self.parametric.work.add_factorizations(method.iterations, method.mean_effort)
            if found:
                yield Candidate(*found, claim.is_provisional)

    def _translated(
        self, problem: Snapshot, given: Snapshot, answer: SolverAnswer
    ) -> Candidate | Refutation:
        """Take an answer to the problem that a solver was given back to the original one."""
        blocks = self.parametric.dense_blocks
        if answer.x is None or answer.y is None:
            return Refutation(answer, None)
        if answer.status == OPTIMAL:
            point = partial(blocks.point, problem, answer.x, answer.y)
            faithful = partial(point, self.accuracy / 10) if problem.form.layout.sparse else None
            return Candidate(*point(), faithful=faithful)
        error = ray_error(given, answer)
        if FINAL_RAY < error <= ROUGH_RAY and given.cones.is_symmetric:
            answer, error = refined_ray(given, answer, FINAL_RAY)
        return Refutation(blocks.ray(answer), error)
