"""The one cost policy: which gear answers at a time.

Every gear has a *price*, the effort that it is expected to take for a requested time. At first that
comes from the sizes of the problem, and then from the work that was counted. The cheapest gear is
taken. As it works, the prices of the others sink back, so a gear that has lost is tried again once
that is a small share of the whole.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.face_effort import face_effort
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.outcome import SOLVER_ERROR
from cvxpy_tv.conic.sample import COLD, Sample, without_solution
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.judge import Judge
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.solvers.base import Candidate, Solver, Task
from cvxpy_tv.tracking.solvers.history import History, Iterate
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.stepping.follower import Follower
from cvxpy_tv.tracking.trajectory import PathSolver

from .account import FaceAccount, FaceWork
from .batch import BATCH, batch_samples
from .price import Price

# Following faces may lose this share of what it earns on a whole stretch, or the second share of
# what is too small to notice.
RESERVE_SHARE, UNNOTICED_SHARE = 0.1, 0.2
# A first-order solver is stopped at this multiple of the price of the next solver.
TRIAL_ALLOWANCE = 3.0


@dataclass(frozen=True)
class Stretch:
    """What a driver asks for: so many `points` on a `span`.

    Following it is worth at least `least_worth`, an effort too small to notice. It may lose the
    effort of `least_reserve` factorizations at least.
    """

    span: Span
    points: float
    least_worth: float
    least_reserve: float


class CostPolicy:
    """The policy that answers a driver's requests in the cheapest of the path solver's gears.

    `last` is the latest sample if the next time can be predicted from it.
    """

    def __init__(self, path_solver: PathSolver, stretch: Stretch, may_follow: bool = True) -> None:
        self.path_solver, self.work, self.stretch = path_solver, path_solver.work, stretch
        self.last: Sample | None = None
        self._measured_cold: Price | None = None
        self._account = FaceAccount(is_open=may_follow and path_solver.stepper is not None)
        # The history and the prices of the warm solvers hold for one form.
        self._form: ScaledForm | None = None
        self._history = History()
        self._prices: dict[Solver, Price] | None = None
        self._working: Solver | None = None  # the last warm solver that gave a sample
        self._ahead: dict[float, Sample] = {}  # the rest of the last batch
        self._may_batch = True  # until most of a batch has failed

    @property
    def is_following(self) -> bool:
        """Whether following faces is the gear to use."""
        return self._account.is_open

    def solve(self, t: float, later: Iterable[float] = ()) -> tuple[Sample, State | None]:
        """Answer at t. If following faces looks cheapest from here, give a state for that too."""
        sample, state = self.answer(t, later)
        return (sample, state) if state else self.resumed(sample)

    def answer(self, t: float, later: Iterable[float] = ()) -> tuple[Sample, State | None]:
        """Answer at t, with a state only if that came at no cost.

        The `later` times are those that will be asked for next.
        """
        before, last = self.work.effort, self.last
        sample = self._near_edge(t, may_solve=not last) or self._warm_sample(t, later)
        if self.work.is_late() and not (sample and sample.is_certain):
            return sample or without_solution(t, SOLVER_ERROR), None
        sample, state = sample or (self._near_edge(t) if last else None), None
        if sample is None:
            sample, state = self._cold_sample(t)
        effort = self.work.effort - before
        prices = self._cold, *self._warm_prices.values()
        losers = sum(price.expected > price.usual for price in prices)
        for price in prices:
            price.forgive(effort / max(losers, 1))
        has_lost = self.path_solver.stepper and not self.is_following
        if has_lost and last and self.last and last.form is sample.form:
            events = np.abs(sample.block_ranks - last.block_ranks).sum()
            self._account.watch(effort, events, self._face_worth)
        return sample, state

    def follow(self, follower: Follower, end: float) -> Iterator[Segment]:
        """Yield the follower's segments towards the end, as long as they pay."""
        before, ranks = self.work.effort, None
        for segment in follower.follow(end, self.stretch.span, self._budget):
            is_event = ranks is not None and not np.array_equal(ranks, segment.partition.ranks)
            self._charge(self.work.effort - before, segment, is_event)
            before, ranks = self.work.effort, segment.partition.ranks
            yield segment
            if not self.is_following or self.work.is_late():
                return
        self._charge(self.work.effort - before)

    def remember(self, samples: list[Sample], is_in_history: bool = False) -> None:
        """Take note of the latest samples, from which the next are predicted."""
        for sample in samples:
            self.last = sample if sample.is_start else None
            if not self.path_solver.warm_gears:
                continue
            if not sample.is_start:
                self._history.clear()
                continue
            assert sample.partition is not None and sample.point is not None and sample.form
            if sample.form is not self._form:
                self._form, self._history, self._prices = sample.form, History(), None
            self._history.latest = Iterate(sample.partition, sample.point)
            if not is_in_history and not sample.form.layout.sparse:
                self._history.add(sample.t, sample.partition, sample.point)

    def start_in(self, form: ScaledForm) -> Sample | None:
        """Return the last sample in the units of this form, unless that has other cones."""
        found = self.last.in_form(form) if self.last else None
        if found and found is not self.last:
            self.remember([found])
        return found

    @property
    def _cold(self) -> Price:
        """The price of a cold solve, which is an estimate if the run has started from a guess."""
        return self._measured_cold or self._estimated_cold

    @cached_property
    def _estimated_cold(self) -> Price:
        assert self.path_solver.cold is not None
        cost = next(self.path_solver.cold.portfolio.ranked(is_warm=False)).cost(is_warm=False)
        return Price(cost, cost)

    @property
    def _warm_prices(self) -> dict[Solver, Price]:
        cold, gears = self.path_solver.cold, self.path_solver.warm_gears
        if not cold or not gears or cold.parametric.form is not self._form:
            return {}
        if self._prices is None:
            solvers = [one for one in cold.portfolio.ranked(is_warm=True) if one.gear in gears]
            self._prices = {one: Price(*[one.cost(is_warm=True)] * 2) for one in solvers}
        return self._prices

    @property
    def _face_worth(self) -> float:
        """What following earns for a point: the lowest price of solving time by time."""
        lowest = min(price.expected for price in (self._cold, *self._warm_prices.values()))
        return max(lowest, self.stretch.least_worth / self.stretch.points)

    def _near_edge(self, t: float, may_solve: bool = True) -> Sample | None:
        cold = self.path_solver.cold
        if cold and self.path_solver.warm_gears and (sample := cold.near_edge(t, may_solve)):
            self.remember([sample])
            return sample
        return None

    def _warm_sample(self, t: float, later: Iterable[float]) -> Sample | None:
        """Answer by the cheapest warm solver, unless a cold solve is cheaper or that one fails."""
        if sample := self._ahead.pop(t, None):
            self.remember([sample])
            return sample
        cold = self.path_solver.cold
        if not (cold and self.last and self.path_solver.warm_gears):
            return None
        problem = cold.problem_at(t)
        if not (self.start_in(problem.form) and (prices := self._warm_prices)):
            return None
        waiting = sorted(prices, key=lambda solver: prices[solver].expected)
        while waiting:
            solver = waiting.pop(0)
            if (allowance := self._allowance(solver, waiting)) is None:
                return None
            budget = Budget(self.work).at_most(allowance)
            task = Task(t, problem, cold.parametric.tol, budget, cold.report, self._history)
            sample = self._priced_sample(solver, task, later)
            # Only the want of budget is a reason to try the next; else there may be no solution.
            if sample or not (solver.is_first_order and budget.left <= 0):
                return sample
        return None

    def _allowance(self, solver: Solver, waiting: list[Solver]) -> float | None:
        """Return the effort that a warm solver may take, or None if a cold solve is cheaper."""
        cold, prices = self._cold.expected, self._warm_prices
        if not self.path_solver.chooses:
            return np.inf if solver.is_first_order else cold
        if not solver.is_first_order:
            return cold if prices[solver].expected <= cold else None
        # A first-order method would be no better off in a cold solve of its own.
        assert self.path_solver.cold is not None
        cold = max(cold, self.path_solver.cold.portfolio.rival_cost)
        rival = min([cold, *(prices[other].expected for other in waiting)])
        return TRIAL_ALLOWANCE * rival if prices[solver].expected <= cold else None

    def _priced_sample(self, solver: Solver, task: Task, later: Iterable[float]) -> Sample | None:
        """Run a warm solver, and correct its price by the effort that it took."""
        before, form, sample = self.work.effort, task.problem.form, None
        is_quick = self._warm_prices[solver].expected < BATCH * form.call_effort
        if solver.gear == COLD and is_quick and self._may_batch and not form.layout.sparse:
            times = list(islice((t for t in later if t != task.t), BATCH - 1))
            if times:
                self._ahead = batch_samples(self.path_solver.parametric, solver, task, times)
                self._may_batch = 2 * len(self._ahead) > len(times)
        if sample := self._ahead.pop(task.t, None):
            self.remember([sample])
            effort = (self.work.effort - before) / (1 + len(self._ahead))
        else:
            sample = self._first_optimal(solver, task)
            effort = self.work.effort - before
        if self.work.is_late() and not (sample and sample.is_certain):
            self._warm_prices[solver].expected += effort  # the rest is still to be paid
            return sample
        if sample is None:
            effort += self._cold.expected
        # One failure says little against a solver that has worked, and all against another.
        self._warm_prices[solver].note(
            effort, is_all=sample is None and solver is not self._working
        )
        self._working = solver if sample else self._working
        return sample

    def _first_optimal(self, solver: Solver, task: Task) -> Sample | None:
        """Return the first claim that passes the certificate, or else the last one polished."""
        judge, claim = Judge(self.path_solver.parametric), None
        for claim in solver.run(task):
            if not isinstance(claim, Candidate):
                return None
            if sample := judge.optimal(task.t, task.problem, claim.partition, claim.point):
                sample = replace(sample, gear=solver.gear)
                self.remember([sample], is_in_history=True)
                if claim.in_dense_blocks:
                    self._history.add(task.t, *claim.in_dense_blocks)
                return sample
            if self.work.is_late():
                return judge.certified(task.t, task.problem, claim.partition, claim.point)
        if isinstance(claim, Candidate) and not solver.is_first_order:
            corrector = Corrector(task.problem, task.budget)
            if found := judge.polished(task.t, corrector, claim.partition, claim.point):
                self.remember([sample := replace(found[0], gear=solver.gear)])
                return sample
        return None

    def _cold_sample(self, t: float) -> tuple[Sample, State | None]:
        before = self.work.effort
        is_first = self._measured_cold is None
        sample, state = self.path_solver.solve(t, self.is_following and is_first)
        if self.work.is_late() and not sample.is_certain:
            return sample, None
        effort = self.work.effort - before
        if is_first:
            self._measured_cold = Price(effort, effort)
        self._cold.note(effort)
        self.remember([sample])
        return sample, state

    def resumed(self, sample: Sample) -> tuple[Sample, State | None]:
        """Polish an optimal sample to a state, if following faces looks cheapest from there."""
        if not self.is_following or not sample.is_start:
            return sample, None
        before, budget, found = self.work.effort, self._budget(), None
        timely = budget.at_most(self.work.effort_in_time())
        if self.path_solver.parametric.form.effort <= timely.left:
            found = Judge(self.path_solver.parametric).resumed(sample, timely)
        self._charge(self.work.effort - before)
        if self.work.effort == before and self.path_solver.chooses and not self.work.is_late():
            self._account.close(budget.left)  # that does not pay for one factorization
        return found if found and self.is_following else (sample, None)

    def _budget(self) -> Budget:
        """Return the budget of the next step, which is what is left in the account."""
        left = self._reserve - self._account.overdraft if self.path_solver.chooses else np.inf
        return Budget(self.work).at_most(left)

    @property
    def _reserve(self) -> float:
        stretch, form, last = self.stretch, self.path_solver.parametric.form, self.last
        unit = form.effort
        if form.layout.sparse and last and last.partition and last.form is form:
            unit = face_effort(form, last.partition)
        # Where a solver needs no factorization, one may cost many solves.
        unit = min(unit, self._face_worth / 2)
        least = max(stretch.least_reserve * unit, UNNOTICED_SHARE * stretch.least_worth)
        return max(RESERVE_SHARE * stretch.points * self._face_worth, least)

    def _charge(self, effort: float, step: Segment | None = None, is_event: bool = False) -> None:
        """Book an effort of following, and the step that it gave, if the policy may choose."""
        if self.path_solver.chooses and self.is_following:
            share = self.stretch.span.share(step.start, step.end) if step else 0.0
            done = FaceWork(effort, self.stretch.points * share, step is not None, is_event)
            self._account.book(done, self._face_worth, self._reserve)
