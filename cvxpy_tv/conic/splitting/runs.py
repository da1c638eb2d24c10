"""The splitting on the snapshots of one form: its solutions, and its rays where there are none."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import Partition, Semidefinite
from cvxpy_tv.conic.cones.curved import LogDet
from cvxpy_tv.conic.effort import PASS, Budget
from cvxpy_tv.conic.form import SPARSE_ENTRY_BYTES, ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import INFEASIBLE, OPTIMAL, UNBOUNDED, SolverAnswer
from cvxpy_tv.conic.solvers.rays import Refutation, normwise_error, refutation

from .composite import ROW_PASSES, TERM_CALLS, Composite
from .inequality_form import InequalityForm, RowData, RowSolution
from .least_squares import SPARSE_PRODUCT, lengths
from .newton_krylov import KRYLOV_ENTRIES, KRYLOV_VECTORS, NewtonKrylov
from .spectral import eigen_effort

# A run has stalled after this many rounds that have not halved its error.
PATIENCE = 25
# The first claim is made at this multiple of the tolerance, as an error of the fixed point. After
# a claim that is rejected the multiple shrinks by the second factor, and else grows by the third.
FIRST_AIM, TIGHTER, LOOSER = 0.1, 4.0, 1.15
# The error of a fixed point is rounding below this.
ROUNDING = 1e-15
# An iterate is refined to a ray from the first normwise error on, and taken for one at the second.
PROMISING_RAY, LIKELY_RAY = 0.3, 1e-4
# A ray of size one is moved this far into its cones.
RAY_MARGIN = 1e-6


def iteration_effort(form: ScaledForm) -> float:
    """Estimate the effort of one iteration, without finding the terms."""
    blocks = form.layout.blocks
    effort = sum(eigen_effort(*block) for block in blocks.psd)
    for cone in blocks.curved:
        is_matrix = isinstance(cone, LogDet)
        effort += (
            cone.count * eigen_effort(cone.order, "herm" in cone.name) if is_matrix else cone.effort
        )
    effort += TERM_CALLS * (len(form.cones.cones) + len(set(blocks.psd)) + 3)
    return effort + ROW_PASSES * PASS * blocks.size + 4 * SPARSE_PRODUCT * form.entry_count


def splitting_memory(form: ScaledForm) -> float:
    """Estimate the bytes of a run: some copies of A, some dozens of vectors, and a Krylov space."""
    krylov = min(KRYLOV_ENTRIES, KRYLOV_VECTORS * form.cones.size)
    return SPARSE_ENTRY_BYTES * (form.entry_count + 3 * form.cones.size) + 8 * krylov


class SplittingRuns:
    """The runs on one form without sparse blocks, which pass on their step and their `aim`.

    They also pass on how much like a ray an iterate has looked that was none.
    """

    def __init__(self, form: ScaledForm) -> None:
        self.rows = InequalityForm.of(form)
        self.problem = self._whole_terms = Composite(self.rows)
        self.aim, self._ray_error = FIRST_AIM, PROMISING_RAY

    @cached_property
    def _plain_cones(self) -> Composite:
        return Composite(self.rows, epigraphs=False)

    @cached_property
    def _of_rays(self) -> Composite:
        return Composite(self.rows, epigraphs=False)

    def _rounds(
        self,
        problem: Composite,
        data: RowData,
        start: RowSolution,
        accuracy: Callable[[], float],
        budget: Budget,
    ) -> Iterator[NewtonKrylov]:
        """Yield a run after each of its rounds, until it stalls or the budget is spent.

        Past the deadline, it is yielded after each step too.
        """
        lowest, idle, is_late = np.inf, 0, budget.work.is_late
        with suppress(np.linalg.LinAlgError):
            with np.errstate(all="ignore"):
                run = NewtonKrylov(problem, data, problem.reduced(start))
            try:
                while idle < PATIENCE and budget.left > 0 and np.isfinite(run.error):
                    yield from (run for _ in run.round(accuracy(), budget.left) if is_late())
                    budget.work.effort, problem.spent = budget.work.effort + problem.spent, 0.0
                    lowest, idle = (run.error, 0) if run.error < lowest / 2 else (lowest, idle + 1)
                    yield run
            finally:
                run.revise_step()

    def answers(
        self,
        given: Snapshot,
        start: tuple[Array, Array],
        tol: float,
        budget: Budget,
        report: Callable[[float], None],
    ) -> Iterator[SolverAnswer | Refutation]:
        """Yield ever better solutions from the start (x, y), or a ray. The last may be rough."""
        with np.errstate(all="ignore"):
            takes_terms = self._whole_terms.takes(data := self.rows.apply(given))
        self.problem = problem = self._whole_terms if takes_terms else self._plain_cones
        self.aim = min(self.aim * LOOSER, 1.0)
        first, scales = self.rows.solution(given, *start), problem.scales.copy()
        answer: SolverAnswer | Refutation | None = None
        for run in self._rounds(problem, data, first, lambda: self._accuracy(tol), budget):
            report(run.error)
            is_done = run.error <= self._accuracy(tol)
            if not is_done and budget.work.is_late():
                yield SolverAnswer(OPTIMAL, *self._solution(given, problem), is_provisional=True)
            if not (is_done or (run.is_slow and np.isfinite(run.error))):
                continue
            answer = SolverAnswer(OPTIMAL, *self._solution(given, problem))
            if is_done:
                yield answer
            if ray := self._refutation(given, answer, budget):
                answer = ray
                break
            if is_done:
                self.aim, answer = min(self.aim, run.error / tol) / TIGHTER, None
                if run.error <= ROUNDING:
                    break
        # What a run has learnt that found no solution is of no use to the next.
        self.aim, self._ray_error, problem.scales = FIRST_AIM, PROMISING_RAY, scales
        if answer:
            yield answer

    def settled(
        self, given: Snapshot, start: tuple[Array, Array], accuracy: float, budget: Budget
    ) -> Iterator[tuple[Composite, Array]]:
        """Yield a problem at its fixed point: with the whole terms, and then with plain cones."""
        with np.errstate(all="ignore"):
            takes_terms = self._whole_terms.takes(data := self.rows.apply(given))
        first = self.rows.solution(given, *start)
        for is_plain in (False, True) if takes_terms else (True,):
            problem = self._plain_cones if is_plain else self._whole_terms
            for run in self._rounds(problem, data, first, lambda: accuracy, budget):
                if run.error <= accuracy:
                    first = problem.solution()
                    yield problem, run.v
                    break
            else:
                return

    def _accuracy(self, tol: float) -> float:
        return max(self.aim * tol, ROUNDING)

    def _solution(self, given: Snapshot, problem: Composite) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self.rows.invert(given, problem.solution())

    def point(self, x: Array, y: Array) -> tuple[Partition, Array]:
        """Return the last answer as a point, with matrices in factors unless they have zeros."""
        cones, keeps_zeros = self.rows.form.cones, self.problem.has_exact_zeros
        pieces = [
            cone.factored(x[at])
            if isinstance(cone, Semidefinite) and not keeps_zeros
            else cone.whole(x[at])
            for cone, at in cones.pieces
        ]
        return cones.joined(y, pieces)

    def _refutation(
        self, given: Snapshot, answer: SolverAnswer, budget: Budget
    ) -> Refutation | None:
        """Return the x or the y of an iterate as a ray, if it proves anything or is likely to."""
        assert answer.x is not None and answer.y is not None
        for ray in (
            SolverAnswer(INFEASIBLE, np.zeros_like(answer.x), answer.y),
            SolverAnswer(UNBOUNDED, answer.x, np.zeros_like(answer.y)),
        ):
            with np.errstate(all="ignore"):
                error = normwise_error(given, ray)
            if error <= self._ray_error:
                found = refutation(given, ray, partial(self._ray_refinement, budget), PROMISING_RAY)
                if found.is_proof or error <= LIKELY_RAY:
                    return found
                self._ray_error = max(error / LOOSER, LIKELY_RAY)
        return None

    def _ray_refinement(
        self, budget: Budget, homogeneous: Snapshot, x: Array, y: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Refine a ray by the splitting itself, as a solution for b = 0 and C = 0.

        Small entries of a ray have few digits. So a ray of variables is then moved inside its
        cones, where it can take the exact values of its rows.
        """
        problem, rows, data = self._of_rays, self.rows, self.rows.apply(homogeneous)
        start = rows.solution(homogeneous, x, y)
        for _ in self._to_rounding(data, start, budget):
            yield self._solution(homogeneous, problem)
        if start.xi.any():
            inward = rows.inward() * (lengths(data.G) > 0)
            for _ in self._to_rounding(replace(data, h=-RAY_MARGIN * inward), start, budget):
                xi = problem.solution().xi
                yield rows.invert(homogeneous, RowSolution(xi, data.G @ xi, 0 * inward))

    def _to_rounding(self, data: RowData, start: RowSolution, budget: Budget) -> Iterator[None]:
        for run in self._rounds(self._of_rays, data, start, lambda: 10 * ROUNDING, budget):
            yield
            if run.error <= 10 * ROUNDING:
                return
