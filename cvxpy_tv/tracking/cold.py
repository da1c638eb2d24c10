"""Cold solves, and the choice of the units and the face in which a run works.

Solvers are tried until one gives a proof: a point that passes the certificate, or a ray that does.
If the first of our own fails, the problem is solved again on a face of its cone, or in other units.
A form in which that succeeds is kept for the times that follow.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpy_tv.conic import outcome
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import UNNOTICED, Budget
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.rescaling import balanced, refitted, rescaled
from cvxpy_tv.conic.sample import CENTRAL, Sample

from .corrector.state import State
from .data.curve import Curve
from .edge import Edge
from .findings import Examination, Finding
from .judge import Judge
from .on_face import FaceSearch
from .parametric import ParametricProblem
from .solvers.base import Solver, Task, ignore
from .solvers.outside import Named
from .solvers.portfolio import Portfolio

# A problem is reduced to a face, or given other units, at most this often in a row.
REMEDIES = 6
# Up to the first multiple of the cheapest solver's cost, another is worth a try at improving an
# inaccurate answer. Up to the second, it can make up for a failure.
IMPROVING_COST, RESCUING_COST = 3.0, 300.0
# Sparse matrices with wide cliques are given up at this share of the cost of dense ones.
SPARSE_TRIAL = 0.3


def is_worth_trying(solver: Solver, cheapest: float, is_answered: bool) -> bool:
    """Tell whether a solver is to run after the cheapest has given no proof."""
    cost = solver.cost(is_warm=False)
    if is_answered and (solver.is_external or solver.is_first_order):
        return not solver.is_first_order and cost <= IMPROVING_COST * cheapest
    return cost <= RESCUING_COST * cheapest + 2 * UNNOTICED


class ColdSolver:
    """The solver for any time that needs no start, and the owner of a run's present form.

    `parametric` is the problem in that form, and `portfolio` holds its solvers.
    `report` is told the error of each iteration, since a solve may be long.
    """

    def __init__(
        self,
        parametric: ParametricProblem,
        named: Named | None = None,
        favoured: str = "",
        remedies: int = REMEDIES,
    ) -> None:
        self.favoured = favoured
        self.parametric, self.named, self.remedies = parametric, named, remedies
        self.report: Callable[[float], None] = ignore
        self._edge: Edge | None = None
        self._unproved = 0  # the cold solves in a row that have ended without a proof
        self._use(parametric.form)

    def _use(self, form: ScaledForm) -> None:
        self.parametric = parametric = self.parametric.in_form(form)
        self.portfolio = Portfolio(form, self.named, self.favoured)
        self._faces = FaceSearch(parametric)
        self._without_objective: ColdSolver | None = None
        # The last constraint data that were tested for feasibility, and what was found.
        self._last_feasibility: tuple[Array, Sample] | None = None

    def follow(self, data: Curve) -> None:
        """Take the compiler's terms from another curve."""
        self.parametric = replace(self.parametric, data=data)

    def problem_at(self, t: float) -> Snapshot:
        """Return the problem of a time, in new units if its data have drifted from the old ones."""
        theta = self.parametric.data(np.array([t]))
        if new := refitted(self.parametric.form, theta[0]):
            self._use(new)
        form = self.parametric.form
        return form.at(form.extended(theta)[0])

    def __call__(self, t: float, resume: bool) -> tuple[Sample, State | None]:
        """Return the sample at t; with `resume` also a state to follow from, if there is one."""
        found = self._finding(t, self.problem_at(t), resume)
        self._unproved = 0 if found.is_certain else self._unproved + 1
        return self.answer(found)

    def probe(self, t: float) -> Sample | None:
        """Return the sample at a time that nobody has asked for, or None if that is too dear.

        Where a first-order method is the cheapest solver and proves nothing, no other is tried.
        """
        if sample := self.near_edge(t):
            return sample
        problem, parametric = self.problem_at(t), self.parametric
        solver = next(self.portfolio.ranked(is_warm=False))
        if not solver.is_first_order or self.portfolio.rival_cost <= UNNOTICED:
            return self(t, False)[0]
        task = Task(t, problem, parametric.tol, parametric.spare_budget(), self.report)
        found = Examination(Judge(parametric), task).of_solver(solver, task.budget)
        return self.answer(found)[0] if found.is_certain else None

    def near_edge(self, t: float, may_solve: bool = True) -> Sample | None:
        """Answer by the last ray, or by the margin of feasibility, if a ray has been found."""
        found = self._edge.finding(self.parametric, t, may_solve) if self._edge else None
        return replace(self.answer(found)[0], gear=CENTRAL) if found else None

    def edge_between(self, beyond: float, within: float) -> float | None:
        """Predict the time at which the last ray's verdict ends, between two on its sides."""
        return self._edge.crossing(self.parametric, beyond, within) if self._edge else None

    def _edge_of(self, form: ScaledForm, of_z: bool) -> Edge:
        """Return the edge of a form. It stays in those units when the run takes others."""
        if not (self._edge and self._edge.form is form and self._edge.of_z == of_z):
            # The margin needs the Schur matrix, which a wide model cannot afford.
            first = next(self.portfolio.ranked(is_warm=False))
            self._edge = Edge(form, of_z, form.fits and not first.is_first_order)
        return self._edge

    def answer(self, found: Finding) -> tuple[Sample, State | None]:
        """Return the answer for a finding: a ray is noted, and an unbounded problem tested."""
        sample, state = found.sample, found.state
        if sample.ray and found.is_certain and sample.form and sample.form.lasts:
            assert sample.theta is not None
            of_z = outcome.kind(sample.ray.status) == outcome.UNBOUNDED
            self._edge_of(sample.form, of_z).note(sample.ray, sample.theta)
        if outcome.kind(sample.status) == outcome.UNBOUNDED and sample.theta is not None:
            return self._if_feasible(sample), None
        return sample, state if sample.is_start else None

    def _finding(
        self, t: float, problem: Snapshot, resume: bool, is_brief: bool = False
    ) -> Finding:
        """Solve in the present form, unless it turns out that dense matrices are cheaper."""
        parametric, form, dense_cost = self.parametric, problem.form, self.portfolio.dense_cost()
        budget = Budget(parametric.work).at_most(SPARSE_TRIAL * dense_cost)
        task = Task(t, problem, parametric.tol, budget, self.report, None, resume)
        before, found = parametric.work.effort, self._of_solvers(task, is_brief)
        if (
            found.is_certain
            or dense_cost == np.inf
            or not self.remedies
            or parametric.work.is_late()
        ):
            return found
        if found.sample.solved and dense_cost > RESCUING_COST * (parametric.work.effort - before):
            return found
        blocks = replace(form.coefficients.blocks, may_be_sparse=False)
        dense = ScaledForm(replace(form.coefficients, blocks=blocks), form.typical)
        return found.or_better(self._in_other_form(task, dense, is_brief))

    def _of_solvers(self, task: Task, is_brief: bool) -> Finding:
        """Ask the solvers in turn. A brief search has other forms to try, and no last resort."""
        parametric, faces, problem = self.parametric, self._faces, task.problem
        examination = Examination(Judge(parametric), task)
        best, has_remedies = examination.nothing, self.remedies > 0 and task.budget.left == np.inf
        if faces.was_needed and (found := self._on_face(task, faces.reduced(problem))):
            return found
        cheapest = np.inf
        for solver in self.portfolio.ranked(is_warm=False):
            is_answered = is_brief or best.sample.status != outcome.SOLVER_ERROR
            if not solver.goes_first:
                if solver.cost(is_warm=False) > task.budget.left:
                    break
                if cheapest < np.inf and not is_worth_trying(solver, cheapest, is_answered):
                    continue
                cheapest = min(cheapest, solver.cost(is_warm=False))
            budget = task.budget
            if solver.is_first_order and not solver.goes_first and best is examination.nothing:
                budget = budget.at_most(self.portfolio.rival_cost)
            best = best.or_better(examination.of_solver(solver, budget))
            if parametric.work.is_late():
                return best
            if best.sample.status == outcome.OPTIMAL and has_remedies and not is_brief:
                return self._on_face(task, faces.suspected(problem, best.sample)) or best
            if has_remedies and not (
                solver.is_external or solver.is_first_order or best.is_certain
            ):
                best, has_remedies = self._remedied(task, best, is_brief), False
            if best.is_certain or task.budget.left <= 0:
                return best
        return self._remedied(task, best, is_brief) if has_remedies else best

    def _remedied(self, task: Task, best: Finding, is_brief: bool) -> Finding:
        """Try the units of this time's data, a face, a longer polish, and the iterate's units."""
        form, theta = task.problem.form, task.problem.data.theta[0]
        # On an ill-posed problem all this fails each time, so it is tried at the powers of two.
        if best.sample.solved and self._unproved.bit_count() > 1:
            return best
        if not is_brief:
            if fresh := rescaled(form, theta):
                return best.or_better(self._in_other_form(task, fresh, is_brief=False))
            if found := self._on_face(task, self._faces.reduced(task.problem)):
                return found
        is_dense, judge = not form.layout.sparse, Judge(self.parametric)
        if (
            best.sample.solved
            and is_dense
            and (polished := judge.resumed(best.sample, self.parametric.spare_budget()))
        ):
            return Finding(polished[0], polished[0].residual, True, polished[1])
        if best.iterate and (other := balanced(form, theta, *best.iterate)):
            best = best.or_better(self._in_other_form(task, other, is_brief=True))
        return best

    def _on_face(self, task: Task, reduced: ScaledForm | None) -> Finding | None:
        """Return what is proved on a face, if there is one and anything is."""
        faces = self._faces
        found = self._in_other_form(task, reduced, is_brief=False) if reduced else None
        faces.was_needed = found is not None and found.is_certain
        return found if faces.was_needed else None

    def _in_other_form(self, task: Task, form: ScaledForm, is_brief: bool) -> Finding:
        """Solve the task in another form, and keep that form if it lasts and gives a proof."""
        other = ColdSolver(
            self.parametric.in_form(form), self.named, self.favoured, self.remedies - 1
        )
        other.report, theta = self.report, task.problem.data.theta
        if len(form.typical) > theta.shape[1]:
            theta = form.extended(theta)
        found = other._finding(task.t, form.at(theta[0]), task.is_polished, is_brief)
        if found.is_certain and form.lasts:
            self._use(other.parametric.form)
        return replace(found, iterate=None)

    def _if_feasible(self, unbounded: Sample) -> Sample:
        """Solve with no objective, as an improving ray proves nothing without a feasible point."""
        parametric, form, t = self.parametric, self.parametric.form, unbounded.t
        problem = parametric.at(t)
        constraints = (
            problem.data.theta if form.moving else problem.c if form.dual_reading else problem.b
        )
        if self._last_feasibility is None or not np.array_equal(
            self._last_feasibility[0], constraints
        ):
            self._last_feasibility = constraints, self._feasibility(t)
        sample = self._last_feasibility[1]
        if outcome.kind(sample.status) == outcome.INFEASIBLE:
            return replace(sample, t=t)
        is_feasible = sample.status == outcome.OPTIMAL
        return (
            unbounded
            if is_feasible
            else replace(unbounded, status=outcome.inaccurate(outcome.UNBOUNDED))
        )

    def _feasibility(self, t: float) -> Sample:
        """Solve without the objective; from the second time on, by the margin of feasibility."""
        if plain := self._without_objective:
            plain.follow(self.parametric.data)
            plain._edge_of(plain.parametric.form, plain.parametric.form.dual_reading)
        else:
            form = self.parametric.form
            form = ScaledForm(form.coefficients.without_objective(), form.typical, face=form.face)
            plain = ColdSolver(self.parametric.in_form(form), self.named, self.favoured)
            self._without_objective = plain
        return plain.near_edge(t) or plain._finding(t, plain.parametric.at(t), False).sample
