"""Answers beyond the edge of feasibility, and near it, that need no cold solve.

The last Farkas ray often still holds. Otherwise the margin of feasibility is solved for, from its
last solutions. That problem is regular at the edge, where the user's own is not.
"""

from functools import cached_property, partial

from scipy.optimize import brentq

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import certify
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.farkas import proof
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.margin import MarginProblem
from cvxpy_tv.conic.outcome import OPTIMAL, SolverAnswer
from cvxpy_tv.conic.solvers.dense_blocks import DenseBlocks
from cvxpy_tv.conic.solvers.rays import Refutation, newton_refinement, refutation

from .findings import Examination, Finding
from .judge import Judge
from .parametric import ParametricProblem
from .solvers.base import Candidate, Claim, Task, ignore
from .solvers.builtin import InteriorPointSolver
from .solvers.history import History

# The margin is solved for to the first error, and is of use up to the second.
MARGIN_ACCURACY, USABLE_MARGIN = 1e-10, 1e-6


class Edge:
    """What is known of the edge at which X, or Z if it is `of_z`, stops being feasible.

    `ray` is the last proof. Unless it `may_solve` for the margin, only that is tried.
    """

    def __init__(self, form: ScaledForm, of_z: bool, may_solve: bool) -> None:
        self.form, self.of_z, self.may_solve = form, of_z, may_solve and not form.layout.sparse
        self.ray: SolverAnswer | None = None
        self._history = History()
        self._last: tuple[Array, Array] | None = None

    @cached_property
    def _problem(self) -> MarginProblem:
        return MarginProblem(self.form, self.of_z)

    def note(self, ray: SolverAnswer, theta: Array) -> None:
        """Keep the ray that is a proof at θ, and forget a margin that did not foresee it."""
        self.ray = ray
        if self._last and self._margin(theta) > 0:
            self._last = None

    def finding(self, parametric: ParametricProblem, t: float, may_solve: bool) -> Finding | None:
        """Return what the last ray proves at t, or else what the margin does, if anything."""
        task = self._task(parametric, t)
        claim = self._old_proof(task.problem) or (self._claim(task) if may_solve else None)
        if claim is None:
            return None
        found = Examination(Judge(parametric), task).of_claim(claim, may_polish=False)
        return found if found.is_certain else None

    def _task(self, parametric: ParametricProblem, t: float) -> Task:
        problem = parametric.in_form(self.form).at(t)
        return Task(t, problem, parametric.tol, Budget(parametric.work), ignore)

    def _old_proof(self, problem: Snapshot) -> Refutation | None:
        """Return the last ray, if it proves the same for this problem."""
        is_checkable = self.ray and not (self.form.layout.sparse and self.of_z)
        if self.ray and is_checkable and (found := proof(problem, self.ray)):
            return Refutation(found, 0.0, is_proof=True)
        return None

    def _claim(self, task: Task) -> Claim | None:
        """Return a ray if the margin is negative; else a point, if there is no objective."""
        problem, theta = task.problem, task.problem.data.theta[0]
        has_objective = problem.b.any() if self.of_z else self.form.has_cost(problem.data.c)[0]
        if has_objective and self._last and self._margin(theta) > 0:
            return None
        if (found := self._solved(task)) is None:
            return None
        margin = self._problem
        if self._margin(theta) < 0:
            refinement = partial(newton_refinement, task.budget.work)
            return refutation(problem, margin.ray(*found), refinement)
        if has_objective:
            return None
        x, y = margin.inner_point(*found)
        return Candidate(*problem.cones.whole(y, x))

    def crossing(self, parametric: ParametricProblem, beyond: float, within: float) -> float | None:
        """Predict the time of the edge, between one time on either side of it."""
        if self._last is None and self._solved(self._task(parametric, beyond)) is None:
            return None
        theta = parametric.in_form(self.form).theta
        if not self._margin(theta(beyond)) < 0 < self._margin(theta(within)):
            return None
        return brentq(lambda t: self._margin(theta(t)), beyond, within, xtol=1e-300, disp=False)

    def _margin(self, theta: Array) -> float:
        assert self._last is not None
        return self._problem.margin(self._problem.form.at(theta), *self._last)

    def _solved(self, task: Task) -> tuple[Array, Array] | None:
        """Solve for the margin, from the last solutions and failing that from none."""
        if not self.may_solve:
            return None
        form, theta = self._problem.form, task.problem.data.theta
        solver, given = InteriorPointSolver(DenseBlocks(form)), form.at(theta[0])
        for start in (self._history, None) if self._history.can_predict else (self._history,):
            own = Task(task.t, given, MARGIN_ACCURACY, task.budget, task.report, start)
            answer = next(solver.answers(own, given), None)
            if task.budget.work.is_late():
                return None
            if answer and answer.status == OPTIMAL:
                assert answer.x is not None and answer.y is not None
                partition, point = given.cones.whole(answer.y, answer.x)
                if certify(form, theta, partition, point[None], task.tol).rough <= USABLE_MARGIN:
                    self._history.add(task.t, partition, point)
                    self._last = answer.x, answer.y
                    return self._last
        self.may_solve = self._history.can_predict
        return None
