"""The splitting on the snapshots of one form: its solutions, and its rays where there are none."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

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
from .least_squares import SPARSE_PRODUCT
from .newton_krylov import KRYLOV_ENTRIES, KRYLOV_VECTORS, NewtonKrylov
from .spectral import eigen_effort

# A run has stalled after this many rounds that have not halved its error.
PATIENCE = 25
# The first claim is made at this multiple of the tolerance, as an error of the fixed point. After
# a claim that is rejected the multiple shrinks by the second factor, and else grows by the third.
FIRST_AIM, TIGHTER, LOOSER = 0.1, 4.0, 1.15
# The error of a fixed point is rounding below this.
ROUNDING = 1e-15
# An iterate is taken for a ray at this normwise error.
LIKELY_RAY = 1e-4
# A ray of size one is moved this far into its cone.
INWARD_PUSH = 1e-6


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
    """The runs on one form without sparse blocks, which pass on their step and their `aim`."""

    def __init__(self, form: ScaledForm) -> None:
        self.rows = InequalityForm.of(form)
        self.problem = self._whole_terms = Composite(self.rows)
        self.aim = FIRST_AIM

    @cached_property
    def _plain_cones(self) -> Composite:
        return Composite(self.rows, epigraphs=False)

    def _rounds(
        self,
        problem: Composite,
        data: RowData,
        start: RowSolution,
        accuracy: Callable[[], float],
        budget: Budget,
    ) -> Iterator[NewtonKrylov]:
        """Yield a run after each of its rounds, until it stalls or the budget is spent."""
        lowest, idle = np.inf, 0
        with suppress(np.linalg.LinAlgError):
            with np.errstate(all="ignore"):
                run = NewtonKrylov(problem, data, problem.reduced(start))
            try:
                while idle < PATIENCE and budget.left > 0 and np.isfinite(run.error):
                    with np.errstate(all="ignore"):
                        run.round(accuracy(), budget.left)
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
    ) -> Iterator[SolverAnswer]:
        """Yield ever better solutions from the start (x, y), or a ray. The last may be rough."""
        with np.errstate(all="ignore"):
            takes_terms = self._whole_terms.takes(data := self.rows.apply(given))
        self.problem = problem = self._whole_terms if takes_terms else self._plain_cones
        self.aim, answer = min(self.aim * LOOSER, 1.0), None
        first = self.rows.solution(given, *start)
        for run in self._rounds(
            problem, data, first, lambda: max(self.aim * tol, ROUNDING), budget
        ):
            report(run.error)
            if not np.isfinite(run.error):
                break
            is_done = run.error <= max(self.aim * tol, ROUNDING)
            if not (is_done or run.is_slow):
                continue
            answer = SolverAnswer(OPTIMAL, *self._solution(given, problem))
            if is_done:
                yield answer
            if ray := likely_ray(given, answer):
                answer = ray
                break
            if is_done:
                self.aim, answer = min(self.aim, run.error / tol) / TIGHTER, None
                if run.error <= ROUNDING:
                    break
        self.aim = FIRST_AIM
        if answer:
            yield answer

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

    def refutation(self, given: Snapshot, ray: SolverAnswer, budget: Budget) -> Refutation:
        """Refine a ray by the splitting itself, as a solution for b = 0 and C = 0."""

        def refinements(homogeneous: Snapshot, x: Array, y: Array) -> Iterator[tuple[Array, Array]]:
            problem, data = self._plain_cones, self.rows.apply(homogeneous)
            inward = homogeneous.cones.identity() * INWARD_PUSH
            # A ray on the boundary of its cone may be no proof, so the second run starts inside.
            for push in (0 * inward, inward):
                pushed = replace(
                    homogeneous,
                    data=replace(homogeneous.data, c=homogeneous.data.c + push * y.any()),
                )
                start = self.rows.solution(pushed, x + push * x.any(), y)
                for run in self._rounds(problem, data, start, lambda: 10 * ROUNDING, budget):
                    found = self._solution(homogeneous, problem)
                    yield (x := found[0] * x.any()), (y := found[1] * y.any())
                    if run.error <= 10 * ROUNDING:
                        break

        return refutation(given, ray, refinements)


def likely_ray(given: Snapshot, answer: SolverAnswer) -> SolverAnswer | None:
    """Return the x or the y of an iterate as a ray, if it has grown so far as to look like one."""
    assert answer.x is not None and answer.y is not None
    rays = [
        SolverAnswer(INFEASIBLE, 0 * answer.x, answer.y),
        SolverAnswer(UNBOUNDED, answer.x, 0 * answer.y),
    ]
    with np.errstate(all="ignore"):
        return next((ray for ray in rays if normwise_error(given, ray) <= LIKELY_RAY), None)
