"""The gears that solve one time from a prediction: the central path, and SCS."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, takewhile

from cvxpy_tv.conic.cones.curved import LogDet
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.linalg.quasidefinite import Workspace
from cvxpy_tv.conic.outcome import OPTIMAL, SolverAnswer
from cvxpy_tv.conic.sample import CENTRAL, SCS, Sample
from cvxpy_tv.conic.solvers.descent import Breadth, Descent, Guess
from cvxpy_tv.conic.solvers.inequalities import MOST_ITERATIONS, InequalityBarrier
from cvxpy_tv.conic.solvers.interior_point import InteriorPoint
from cvxpy_tv.conic.solvers.scs import Scs, scs_effort
from cvxpy_tv.tracking.judge import Judge
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.trajectory import PathSolver

from .history import History

# Solvers are asked for an answer at this share of the tolerance, and then at ever smaller ones.
FIRST_ACCURACY, FURTHER_ACCURACY, TIGHTEST_ACCURACY = 0.9, 0.25, 1e-3
# A descent that fails starts once more, with this many times the gap.
SECOND_CAUTION = 1e3
# A descent and a run of SCS are expected to take this many iterations, until one has shown it.
USUAL_DESCENT, USUAL_SCS_RUN = 4, 200


class WarmGear(ABC):
    """A warm gear answers at a time from the `history` of solutions, or gives up.

    `name` is what its samples are counted under.
    """

    name: str

    def __init__(self, parametric: ParametricProblem, history: History) -> None:
        self.parametric, self.history = parametric, history
        self.work, self.form = parametric.work, parametric.dense_blocks.form
        self.workspace = Workspace()

    @property
    @abstractmethod
    def usual_effort(self) -> float:
        """The effort that a point is expected to take, by the sizes of the problem."""

    @abstractmethod
    def sample(self, t: float, allowance: float) -> Sample | None:
        """Return the optimal sample at t, or None if the allowed effort does not reach it."""

    def _accuracies(self) -> list[float]:
        shares = (FIRST_ACCURACY * FURTHER_ACCURACY**k for k in count())
        return [self.parametric.tol * s for s in takewhile(lambda s: s > TIGHTEST_ACCURACY, shares)]


class SolverGear(WarmGear):
    """A solver gear gives the form in dense blocks to a solver."""

    @abstractmethod
    def _answers(self, t: float, given: Snapshot, limit: float) -> Iterator[SolverAnswer]:
        """Yield ever better answers to the problem, until the work has reached the limit."""

    def sample(self, t: float, allowance: float) -> Sample | None:
        blocks, judge = self.parametric.dense_blocks, Judge(self.parametric)
        problem = self.parametric.at(t)
        given = blocks.expanded(problem)
        for answer in self._answers(t, given, self.work.effort + allowance):
            if answer.status != OPTIMAL or answer.x is None or answer.y is None:
                return None
            partition, point = blocks.point(problem, answer.x, answer.y, self.parametric.tol / 10)
            if sample := judge.optimal(t, problem, partition, point):
                self.history.add(t, *given.cones.whole(answer.y, answer.x))
                return replace(sample, gear=self.name)
        return None


class CentralGear(SolverGear):
    """This gear puts the predicted solution on the central path, and descends from there."""

    name = CENTRAL
    _breadth: Breadth | None = None

    @property
    def usual_effort(self) -> float:
        return USUAL_DESCENT * self.form.effort

    def _answers(self, t: float, given: Snapshot, limit: float) -> Iterator[SolverAnswer]:
        for method in self._starts(t, given):
            method.primal_weight, counted = self.parametric.dense_blocks.primal_weight, 0
            for answer in method.guesses(self._accuracies()):
                self.work.add_factorizations(method.iterations - counted, method.effort)
                counted = method.iterations
                yield answer
            self.work.add_factorizations(method.iterations - counted, method.effort)
            if self.work.effort > limit:
                return

    def _starts(self, t: float, given: Snapshot) -> Iterator[InteriorPoint]:
        if not self.history:  # the solutions of a sparse form say nothing about its cliques
            self.work.ipm_solves += 1
            yield InteriorPoint(given, self.parametric.report_start, self.workspace)
            return
        self._breadth = self._breadth or Breadth.around(given, *next(self.history.predictions(t)))
        guess = Guess.best(given, self.history.predictions(t))
        for caution in (1.0, SECOND_CAUTION):
            yield Descent(given, guess, self._breadth, self.parametric.tol, caution, self.workspace)
        self._breadth = None  # the solutions may have outgrown it


class InequalityGear(WarmGear):
    """This gear descends with only the inequalities on their central path."""

    name = CENTRAL

    @property
    def usual_effort(self) -> float:
        """It fails the more often, the more other blocks may change their faces."""
        form = self.parametric.form
        others = form.cones.count - form.layout.blocks.linear
        return USUAL_DESCENT * self.form.effort * (1 + others / form.layout.blocks.nonneg)

    def sample(self, t: float, allowance: float) -> Sample | None:
        problem, history, judge = self.parametric.at(t), self.history, Judge(self.parametric)
        is_sparse = bool(problem.form.layout.sparse)
        if history.latest is None:
            return None
        start = history.latest.partition, history.latest.point
        if not is_sparse:
            guess = Guess.best(problem, history.predictions(t))
            start = problem.cones.whole(guess.y, guess.x)
        method = InequalityBarrier(problem, *start, lambda gap: None, self.workspace)
        affordable = max(allowance, MOST_ITERATIONS * self.form.effort)  # but not for a wide factor
        points = method.points([gap / 3 for gap in self._accuracies()], True, affordable)
        sample = next(filter(None, (judge.optimal(t, problem, *point) for point in points)), None)
        self.work.add_factorizations(method.iterations, method.mean_effort)
        if sample is None or sample.partition is None or sample.point is None:
            return None
        if not is_sparse:
            history.add(t, sample.partition, sample.point)
        return replace(sample, gear=self.name)


class ScsGear(SolverGear):
    """This gear runs SCS from the predicted solution, and keeps its factorization and scale."""

    name = SCS
    _solver: Scs | None = None

    @property
    def usual_effort(self) -> float:
        return USUAL_SCS_RUN * scs_effort(self.form)

    def _answers(self, t: float, given: Snapshot, limit: float) -> Iterator[SolverAnswer]:
        solver = self._solver = self._solver or Scs(self.form)
        start = Guess.best(given, self.history.predictions(t)) if self.history else None
        iteration = scs_effort(self.form)
        for accuracy in self._accuracies():
            if (affordable := int((limit - self.work.effort) / iteration)) <= 0:
                return
            answer = solver.solve(given, accuracy / 3, start, affordable)
            self.work.effort += solver.iterations * iteration
            yield answer
            assert answer.x is not None and answer.y is not None
            start = Guess.of(given, answer.x, answer.y)


def warm_gears(path_solver: PathSolver, history: History) -> list[WarmGear]:
    """Make the warm gears of a path solver. A form whose cliques are too wide has none."""
    parametric = path_solver.parametric
    if parametric is None or parametric.form.layout.has_wide_cliques:
        return []
    # SCS gets a log-determinant with further variables, of which no start is known.
    is_lifted = any(isinstance(cone, LogDet) for cone in parametric.form.cones.cones)
    gears: list[type[WarmGear]] = [CentralGear] if is_lifted else [CentralGear, ScsGear]
    # A face is factored twice as dearly, which pays on a sparse block only if its cliques are wide.
    form, solved = parametric.form, parametric.dense_blocks.form
    if InequalityBarrier.suits(form) and (solved is form or 2 * form.effort < solved.effort):
        gears.append(InequalityGear)
    wanted = [gear for gear in gears if gear.name in path_solver.warm_gears]
    return [gear(parametric, history) for gear in wanted]
