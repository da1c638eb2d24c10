"""The interface of a solver, which answers at one time, with or without a start."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL, SolverAnswer
from cvxpy_tv.conic.sample import COLD
from cvxpy_tv.conic.solvers.dense_blocks import DenseBlocks
from cvxpy_tv.conic.solvers.rays import Refutation, newton_refinement, refutation

from .history import History

# A cold solve aims at the tolerance, or at this one if that is tighter.
DEFAULT_ACCURACY = 1e-8
# Where every digit costs, a solver is asked for these shares of the tolerance until one passes.
LADDER = (0.9, 0.22, 0.056, 0.014, 0.0035)
# An interior-point method is expected to take this many iterations: cold, and from a start.
COLD_ITERATIONS, WARM_ITERATIONS = 15, 4


def ignore(error: float) -> None:
    """Take no note of an iteration."""


@dataclass(frozen=True)
class Task:
    """What a solver is asked: the `problem` of time t, to the tolerance, within a budget.

    A cold solve has no `start`. If it `is_polished`, Newton's method can use rough answers.
    `report` is told the error of each iteration.
    """

    t: float
    problem: Snapshot
    tol: float
    budget: Budget
    report: Callable[[float], None]
    start: History | None = None
    is_polished: bool = False

    @property
    def accuracy(self) -> float:
        return min(self.tol, DEFAULT_ACCURACY)

    @property
    def ladder(self) -> list[float]:
        return [self.tol * share for share in LADDER]


@dataclass(frozen=True)
class Candidate:
    """A solver's solution, as a point that makes no claim about its ranks.

    If it `is_provisional`, the solver can go on to a better one. One that has lost digits in
    joining cliques has a `faithful` twin, which is too wide to polish. `in_dense_blocks` is the
    same solution as later starts need it.
    """

    partition: Partition
    point: Array
    is_provisional: bool = False
    faithful: Callable[[], tuple[Partition, Array]] | None = None
    in_dense_blocks: tuple[Partition, Array] | None = None


Claim: TypeAlias = Candidate | Refutation
Kept = TypeVar("Kept")


class Solver(ABC):
    """A solver for the snapshots of one form. The certificate judges whatever it claims.

    Its warm answers are counted under its `gear`. One that `goes_first` is not ranked by its cost.
    One that `is_first_order` needs no Schur matrix, but may stall: it gets a budget, and is not
    asked to improve on another. If that or one that `is_external` fails, the interior-point method
    still gets the form before that is changed.

    Once the deadline has passed, a run yields what it has after the next iteration. If the solver
    `pauses`, that run can go on later.
    """

    gear = COLD
    goes_first = is_first_order = is_external = pauses = False

    def __init__(self, blocks: DenseBlocks) -> None:
        self.blocks, self.form = blocks, blocks.original
        self._idle: list[Any] = []

    def __getstate__(self) -> dict:
        return {**vars(self), "_idle": []}

    @contextmanager
    def _workspace(self, build: Callable[[], Kept]) -> Iterator[Kept]:
        """Lend what the solver keeps from run to run. A second thread gets one of its own."""
        try:
            kept = self._idle.pop()
        except IndexError:
            kept = build()
        try:
            yield kept
        finally:
            self._idle.append(kept)

    @abstractmethod
    def accepts(self, is_warm: bool) -> bool:
        """Tell whether it can solve this form, from a start or without one."""

    @abstractmethod
    def cost(self, is_warm: bool) -> float:
        """Estimate the effort of one solve, from the sizes of the form."""

    @abstractmethod
    def memory(self) -> float:
        """Estimate the bytes of one solve."""

    @abstractmethod
    def run(self, task: Task) -> Iterator[Claim]:
        """Yield ever better claims, for as long as they are asked for, and count the work."""


class DenseSolver(Solver):
    """A solver that gets the form in dense blocks."""

    def accepts(self, is_warm: bool) -> bool:
        return not is_warm or not self.form.layout.has_wide_cliques

    def answers(self, task: Task, given: Snapshot) -> Iterator[SolverAnswer]:
        """Yield ever better answers to the `given` problem, which is the task's in dense blocks."""
        raise NotImplementedError

    def run(self, task: Task) -> Iterator[Claim]:
        given = self.blocks.apply(task.problem)
        for answer in self.answers(task, given):
            yield self.claim(task, given, answer)

    def claim(self, task: Task, given: Snapshot, answer: SolverAnswer) -> Claim:
        """Take an answer in dense blocks back to the task's problem."""
        if answer.x is None or answer.y is None or (answer.status != OPTIMAL and task.start):
            return Refutation(SolverAnswer(answer.status))
        if answer.status != OPTIMAL:
            refinement = partial(newton_refinement, task.budget.work)
            return self.blocks.invert_ray(refutation(given, answer, refinement))
        point = partial(self.blocks.invert, task.problem, answer.x, answer.y)
        if task.start:
            own = given.cones.whole(answer.y, answer.x)
            return Candidate(*point(task.tol / 10), in_dense_blocks=own)
        gap = abs(given.c @ answer.x - given.b @ answer.y) / (1 + abs(given.b @ answer.y))
        has_twin = self.form.layout.sparse and not (answer.is_provisional and gap > task.tol)
        faithful = partial(point, task.accuracy / 10) if has_twin else None
        return Candidate(*point(), answer.is_provisional, faithful)
