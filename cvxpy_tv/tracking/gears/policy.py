"""The one cost policy: which gear answers at a time, and when following faces stops paying.

Every gear has a *price*, the effort that it is expected to take for a requested time. At first that
comes from the sizes of the problem, and then from the work that was counted. The cheapest gear is
taken. As it works, the prices of the others sink back, so a gear that has lost is tried again once
that is a small share of the whole.

Following faces works in steps and not in times. So it has a balance, which earns the cheapest other
price for each time that it passes, and pays for its steps. It stops when that is overdrawn.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.judge import Judge
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.stepping.follower import Follower
from cvxpy_tv.tracking.trajectory import PathSolver

from .history import History
from .warm import WarmGear, warm_gears

# About this share of the effort may go into trying gears that have lost.
EXPLORATION = 0.08
# A new measurement has this weight in a running mean.
RECENCY = 0.3
# The balance of the faces starts with, and can save, this share of what a whole stretch earns.
RESERVE_SHARE = 0.1


@dataclass(frozen=True)
class Stretch:
    """A stretch is what a driver asks for: so many `points` on a time of some `length`.

    Following it is worth at least `least_worth`, an effort too small to notice. It may lose the
    effort of `least_reserve` factorizations at least.
    """

    length: float
    points: float
    least_worth: float
    least_reserve: float


@dataclass
class Price:
    """A price is the `expected` effort of a point. It sinks back to `usual` while it is unused."""

    usual: float
    expected: float

    def note(self, effort: float) -> None:
        self.expected += RECENCY * (effort - self.expected)

    def forgive(self, effort_elsewhere: float) -> None:
        if self.expected > self.usual:
            self.expected = max(self.usual, self.expected - EXPLORATION * effort_elsewhere)


@dataclass
class FaceAccount:
    """The account of following faces, since the time when its balance was last full."""

    overdraft: float = 0.0
    effort: float = 0.0
    points: float = 0.0
    steps: int = 0
    events: int = 0


class CostPolicy:
    """The cost policy answers a driver's requests in the cheapest of the path solver's gears.

    It `is_following` unless following faces has lost, or the method has no stepper.
    """

    def __init__(self, path_solver: PathSolver, stretch: Stretch) -> None:
        self.path_solver, self.work, self.stretch = path_solver, path_solver.work, stretch
        self.history = History()
        self.is_following = path_solver.stepper is not None
        self._prices: dict[WarmGear, Price] | None = None
        self._cold = Price(np.inf, np.inf)
        self._account = FaceAccount()
        # Once it has lost, following has a price between events, and a step more for each event.
        self._smooth, self._step_effort, self._events_a_point = Price(0.0, 0.0), 0.0, 0.0
        self._ranks: Array | None = None

    def solve(self, t: float) -> tuple[Sample, State | None]:
        """Answer at t. If following faces looks cheapest from here, give a state for that too."""
        sample, state = self.answer(t)
        return (sample, state) if state else self.resumed(sample)

    def answer(self, t: float) -> tuple[Sample, State | None]:
        """Answer at t, with a state only if that came at no cost."""
        before = self.work.effort
        sample, state = self._warm_sample(t), None
        if sample is None:
            sample, state = self._cold_sample(t)
        else:
            self.remember([sample], is_in_history=True)
        for price in (self._smooth, self._cold, *(self._prices or {}).values()):
            price.forgive(self.work.effort - before)
        if not self.is_following and self._following_pays():
            self.is_following, self._account = True, FaceAccount()
        return sample, state

    def follow(self, follower: Follower, end: float) -> Iterator[Segment]:
        """Yield the follower's segments towards the end, as long as they pay."""
        before, ranks = self.work.effort, None
        segments = follower.follow(end, self.stretch.length)
        while segment := self._next(follower.parametric, segments):
            is_event = ranks is not None and not np.array_equal(ranks, segment.partition.ranks)
            self._charge(self.work.effort - before, segment, is_event)
            before, ranks = self.work.effort, segment.partition.ranks
            yield segment
            if not self.is_following:
                return
        self._charge(self.work.effort - before)

    def _next(self, parametric: ParametricProblem, segments: Iterator[Segment]) -> Segment | None:
        """Take a step, in which no correction may spend more than is left of the balance."""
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
            if not sample.solved:
                self.history.clear()
            elif not is_in_history and not parametric.form.layout.sparse:
                assert sample.partition is not None and sample.point is not None
                self.history.add(sample.t, sample.partition, sample.point)
        last = samples[-1]
        ranks = last.block_ranks if last.solved else None
        if not self.is_following and ranks is not None and self._ranks is not None:
            changes = np.abs(ranks - self._ranks).sum()
            self._events_a_point += RECENCY * (changes - self._events_a_point)
        self._ranks = ranks

    @property
    def _warm_prices(self) -> dict[WarmGear, Price]:
        if self._prices is None:
            made = warm_gears(self.path_solver, self.history)
            self._prices = {gear: Price(gear.usual_effort, gear.usual_effort) for gear in made}
        return self._prices

    @property
    def _rival_price(self) -> float:
        """The lowest price of solving time by time."""
        return min(price.expected for price in (self._cold, *self._warm_prices.values()))

    @property
    def _worth(self) -> float:
        """What following the whole stretch earns."""
        return max(self.stretch.points * self._rival_price, self.stretch.least_worth)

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
        prices[gear].note(self.work.effort - before + (0.0 if sample else self._cold.expected))
        return sample

    def _cold_sample(self, t: float) -> tuple[Sample, State | None]:
        before = self.work.effort
        is_first = self._cold.expected == np.inf
        sample, state = self.path_solver.solve(t, self.is_following and is_first)
        effort = self.work.effort - before
        if is_first:
            self._cold = Price(effort, effort)
        self._cold.note(effort)
        self.remember([sample])
        return sample, state

    def resumed(self, sample: Sample) -> tuple[Sample, State | None]:
        """Polish an optimal sample to a state, if following faces looks cheapest from there."""
        if not self.is_following or sample.status != OPTIMAL:
            return sample, None
        parametric, before = self.path_solver.parametric, self.work.effort
        assert parametric is not None
        found = Judge(parametric).resumed(sample, self._allowance)
        self._charge(self.work.effort - before)
        return found if found and self.is_following else (sample, None)

    @property
    def _allowance(self) -> float:
        return self._reserve - self._account.overdraft if self.path_solver.chooses else np.inf

    @property
    def _reserve(self) -> float:
        parametric = self.path_solver.parametric
        assert parametric is not None
        least = self.stretch.least_reserve * parametric.form.effort
        return max(RESERVE_SHARE * self._worth, least)

    def _charge(self, effort: float, step: Segment | None = None, is_event: bool = False) -> None:
        """Book an effort of following, and what its step earns. Stop following if it has lost."""
        if not self.path_solver.chooses or not self.is_following:
            return
        account = self._account
        share = step.length / self.stretch.length if step else 0.0
        account.overdraft += effort - share * self._worth
        account.effort += effort
        account.points += share * self.stretch.points
        account.steps += step is not None
        account.events += is_event
        if account.overdraft <= 0:
            self._account = FaceAccount()
        elif account.overdraft >= self._reserve:
            self.is_following = False
            points = max(account.points, 1.0)
            self._step_effort = account.effort / max(account.steps, 1)
            self._events_a_point = account.events / points
            self._smooth.expected = (account.effort - account.events * self._step_effort) / points

    def _following_pays(self) -> bool:
        if self.path_solver.stepper is None or self._ranks is None:
            return False
        price = self._smooth.expected + self._events_a_point * self._step_effort
        return price * self.stretch.points < self._worth / 2
