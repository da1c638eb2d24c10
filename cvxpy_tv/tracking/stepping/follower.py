"""The loop that every method and every entry point shares."""

from collections.abc import Iterator

import numpy as np

from cvxpy_tv.tracking.corrector.newton import State
from cvxpy_tv.tracking.methods.base import Segment, StationarySegment, Stepper

from .budget import StepBudget, StoppingRule
from .crossing import Crossing, first_crossing

# Where optima are not unique, a margin may vanish only because of the one that was chosen; then
# nothing grows in its place. It is approached to this fraction and recentred, until the step to it
# is below the second figure times the span.
APPROACH, ARRIVED = 0.99, 2e-4
# Just beyond a crossing the Newton matrix is ill-conditioned, and its rounding errors can limit the
# step to a small multiple of the distance from the crossing. Then the path is picked up at the next
# of these multiples of the crossing's delay.
DELAYS, ROOM = (1.0, 100.0, 3000.0), 60.0
# A delay beyond this fraction of the span is not made longer still.
LONG_DELAY = 5e-4


class Follower:
    """Has covered the path up to `t`, and can go on from there unless it is `stuck`: because
    no step succeeds, or because they are `too_slow`."""

    def __init__(self, stepper: Stepper, state: State) -> None:
        self.stepper, self.parametric = stepper, stepper.parametric
        self.t, self.stuck, self.too_slow = state.t, False, False
        self._state: State | None = state
        self._last: Segment | None = None
        self._crossing: Crossing | None = None
        stepper.forget()

    def follow(
        self, end: float, span: float, budget: StoppingRule | None = None
    ) -> Iterator[Segment]:
        """Segments towards the end. `span` is the length of time that counts as long."""
        budget = budget or StepBudget(self.stepper.pace, span)
        while self.t != end and not self.stuck:
            self.too_slow = not budget.lasts(self.t, end)
            if self.too_slow or (step := self._step(end, span)) is None:
                self.stuck = True
                return
            state, segment = step
            crossing, beyond = self._cut(state, segment, end, span)
            segment.start, self.t = self.t, segment.end
            self._last, self._crossing, self._state = segment, crossing, beyond
            self.parametric.work.steps += 1
            budget.spend(segment)
            yield segment

    def _step(self, end: float, span: float) -> tuple[State, Segment] | None:
        """From the front, or from the first place beyond its crossing that gives a real step."""
        best: tuple[State, Segment] | None = None
        for state in self._states(end, span):
            if best and not np.array_equal(state.partition.ranks, best[0].partition.ranks):
                break  # a second crossing lies between
            if (
                segment := StationarySegment(state)
                if state.t == end
                else self.stepper.extend(state, end)
            ):
                best = state, segment
                if not segment.was_shortened or abs(segment.end - state.t) > ROOM * abs(
                    state.t - self.t
                ):
                    break
            self.stepper.forget()
        return best

    def _states(self, end: float, span: float) -> Iterator[State]:
        """They are made only when a step needs them."""
        last, crossing = self._last, self._crossing
        if last and crossing and crossing.delay * (end - self.t) > 0:
            for factor in DELAYS:
                known, self._state = self._state, None
                if state := known or self._cross(last, crossing, factor, end):
                    yield state
                if (factor > 1 and not state) or abs(factor * crossing.delay) > LONG_DELAY * span:
                    return
        elif state := self._state or (self.stepper.resume(last) if last else None):
            yield state

    def _cross(self, last: Segment, crossing: Crossing, factor: float, end: float) -> State | None:
        delay = factor * crossing.delay
        t = end if abs(delay) >= abs(end - crossing.t) else crossing.t + delay
        point = last.guess(self.parametric, t)
        return (
            self.parametric.correct(t, last.partition, point) if np.isfinite(point).all() else None
        )

    def _cut(
        self, state: State, segment: Segment, end: float, span: float
    ) -> tuple[Crossing | None, State | None]:
        """End the segment where it leaves its face; also give the state beyond, if known."""
        crossing = (
            first_crossing(self.parametric, segment, span) if segment.end != state.t else None
        )
        segment.accept()
        if crossing is None:
            return None, None
        segment.end = crossing.t
        segment.ends_on_schedule = segment.ends_at_kink = False
        if abs(crossing.t - state.t) <= ARRIVED * span or not state.loose[crossing.which].any():
            return crossing, None
        beyond = self._cross(segment, crossing, 1.0, end)
        if beyond and beyond.is_strict:
            return crossing, beyond
        segment.end = state.t + APPROACH * (crossing.t - state.t)
        return None, None
