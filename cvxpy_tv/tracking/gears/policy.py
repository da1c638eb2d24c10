"""The one cost policy: which gear answers at a time.

Every gear has a *price*, the effort that it is expected to take for a requested time. At first that
comes from the sizes of the problem, and then from the work that was counted. The cheapest gear is
taken. As it works, the prices of the others sink back, so a gear that has lost is tried again once
that is a small share of the whole.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import COLD, Sample
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.judge import Judge
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.stepping.follower import Follower
from cvxpy_tv.tracking.trajectory import PathSolver

from .account import FaceAccount, FaceWork
from .history import History, Solution
from .price import Price
from .warm import WarmGear, warm_gears

# Following faces may lose this share of what it earns on a whole stretch, or the second share of
# what is too small to notice.
RESERVE_SHARE, UNNOTICED_SHARE = 0.1, 0.25


@dataclass(frozen=True)
class Stretch:
    """A stretch is what a driver asks for: so many `points` on a `span`.

    Following it is worth at least `least_worth`, an effort too small to notice. It may lose the
    effort of `least_reserve` factorizations at least.
    """

    span: Span
    points: float
    least_worth: float
    least_reserve: float


@dataclass(frozen=True)
class Experience:
    """The experience of a policy is what it has learnt. It serves any form of that structure."""

    history: History
    account: FaceAccount
    prices: dict[str, Price]
    ranks: Array | None


def is_start(sample: Sample) -> bool:
    """Whether the next time can be predicted from this sample."""
    return sample.status == OPTIMAL and not sample.is_lifted


class CostPolicy:
    """The cost policy answers a driver's requests in the cheapest of the path solver's gears."""

    def __init__(self, path_solver: PathSolver, stretch: Stretch, may_follow: bool = True) -> None:
        self.path_solver, self.work, self.stretch = path_solver, path_solver.work, stretch
        self.history = History()
        self._prices = {COLD: Price(np.inf, np.inf)}
        self._account = FaceAccount(is_open=may_follow and path_solver.stepper is not None)
        self._working: WarmGear | None = None  # the last warm gear that gave a sample
        self._ranks: Array | None = None  # of the last sample, if that is a start

    @property
    def experience(self) -> Experience:
        """What the policy has learnt so far. It goes on learning in these very objects."""
        return Experience(self.history, self._account, self._prices, self._ranks)

    def adopt(self, experience: Experience) -> None:
        """Start from a copy of another policy's experience."""
        self.history, self._ranks = copy.copy(experience.history), experience.ranks
        self._account, self._prices = copy.deepcopy((experience.account, experience.prices))

    @property
    def _cold(self) -> Price:
        return self._prices[COLD]

    @property
    def is_following(self) -> bool:
        """Whether following faces is the gear to use."""
        return self._account.is_open

    def solve(self, t: float) -> tuple[Sample, State | None]:
        """Answer at t. If following faces looks cheapest from here, give a state for that too."""
        sample, state = self.answer(t)
        return (sample, state) if state else self.resumed(sample)

    def answer(self, t: float) -> tuple[Sample, State | None]:
        """Answer at t, with a state only if that came at no cost."""
        before, last_ranks = self.work.effort, self._ranks
        sample, state = self._warm_sample(t), None
        if sample is None:
            sample, state = self._cold_sample(t)
        else:
            self.remember([sample], is_in_history=True)
        effort = self.work.effort - before
        for price in (self._cold, *self._warm_prices.values()):
            price.forgive(effort)
        has_lost = self.path_solver.stepper and not self.is_following
        if has_lost and last_ranks is not None and self._ranks is not None:
            self._account.watch(effort, np.abs(self._ranks - last_ranks).sum(), self._face_worth)
        return sample, state

    def follow(self, follower: Follower, end: float) -> Iterator[Segment]:
        """Yield the follower's segments towards the end, as long as they pay."""
        before, ranks = self.work.effort, None
        segments = follower.follow(end, self.stretch.span)
        while segment := self._next(follower.parametric, segments):
            is_event = ranks is not None and not np.array_equal(ranks, segment.partition.ranks)
            self._charge(self.work.effort - before, segment, is_event)
            before, ranks = self.work.effort, segment.partition.ranks
            yield segment
            if not self.is_following:
                return
        self._charge(self.work.effort - before)

    def _next(self, parametric: ParametricProblem, segments: Iterator[Segment]) -> Segment | None:
        """Take a step, in which no correction may spend more than is left in the account."""
        parametric.allowance = self._allowance
        try:
            return next(segments, None)
        finally:
            parametric.allowance = np.inf

    def remember(self, samples: list[Sample], is_in_history: bool = False) -> None:
        """Take note of the latest samples, from which the next are predicted."""
        parametric = self.path_solver.parametric
        if parametric is None or not self.path_solver.warm_gears:
            return
        for sample in samples:
            if not is_start(sample):
                self.history.clear()
                continue
            assert sample.partition is not None and sample.point is not None
            self.history.latest = Solution(sample.partition, sample.point)
            if not is_in_history and not parametric.form.layout.sparse:
                self.history.add(sample.t, sample.partition, sample.point)
        self._ranks = samples[-1].block_ranks if is_start(samples[-1]) else None

    @cached_property
    def _warm_prices(self) -> dict[WarmGear, Price]:
        gears = warm_gears(self.path_solver, self.history)
        return {
            gear: self._prices.setdefault(
                type(gear).__name__, Price(gear.usual_effort, gear.usual_effort)
            )
            for gear in gears
        }

    @property
    def _face_worth(self) -> float:
        """What following earns for a point: the lowest price of solving time by time."""
        lowest = min(price.expected for price in (self._cold, *self._warm_prices.values()))
        return max(lowest, self.stretch.least_worth / self.stretch.points)

    def _warm_sample(self, t: float) -> Sample | None:
        """Answer by the cheapest warm gear, unless a cold solve is cheaper or that gear fails."""
        if self._ranks is None or not self._warm_prices:
            return None
        prices = self._warm_prices
        gear = min(prices, key=lambda gear: prices[gear].expected)
        if self.path_solver.chooses and self._cold.expected < prices[gear].expected:
            return None
        before = self.work.effort
        sample = gear.sample(t, allowance=self._cold.expected)
        effort = self.work.effort - before + (0.0 if sample else self._cold.expected)
        # One failure says little against a gear that has been working, and all against another.
        prices[gear].note(effort, is_all=sample is None and gear is not self._working)
        self._working = gear if sample else self._working
        return sample

    def _cold_sample(self, t: float) -> tuple[Sample, State | None]:
        before = self.work.effort
        is_first = self._cold.expected == np.inf
        sample, state = self.path_solver.solve(t, self.is_following and is_first)
        effort = self.work.effort - before
        if is_first:
            self._prices[COLD] = Price(effort, effort)
        self._cold.note(effort)
        self.remember([sample])
        return sample, state

    def resumed(self, sample: Sample) -> tuple[Sample, State | None]:
        """Polish an optimal sample to a state, if following faces looks cheapest from there."""
        if not self.is_following or not is_start(sample):
            return sample, None
        parametric, before = self.path_solver.parametric, self.work.effort
        assert parametric is not None
        found = Judge(parametric).resumed(sample, self._allowance)
        self._charge(self.work.effort - before)
        if self.work.effort == before and self.path_solver.chooses:
            self._account.close()  # what is left in it does not pay for one factorization
        return found if found and self.is_following else (sample, None)

    @property
    def _allowance(self) -> float:
        return self._reserve - self._account.overdraft if self.path_solver.chooses else np.inf

    @property
    def _reserve(self) -> float:
        parametric = self.path_solver.parametric
        assert parametric is not None
        stretch = self.stretch
        least = max(
            stretch.least_reserve * parametric.form.effort, UNNOTICED_SHARE * stretch.least_worth
        )
        return max(RESERVE_SHARE * stretch.points * self._face_worth, least)

    def _charge(self, effort: float, step: Segment | None = None, is_event: bool = False) -> None:
        """Book an effort of following, and the step that it gave, if the policy may choose."""
        if self.path_solver.chooses and self.is_following:
            share = self.stretch.span.share(step.start, step.end) if step else 0.0
            done = FaceWork(effort, self.stretch.points * share, step is not None, is_event)
            self._account.book(done, self._face_worth, self._reserve)
