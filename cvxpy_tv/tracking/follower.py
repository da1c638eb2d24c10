"""The loop that every method and every entry point shares."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from .corrector import State
from .crossing import Crossing, first_crossing
from .segment import Rest, Segment, Stepper

# A margin that a choice among optima may have spoilt is approached to this fraction and recentred,
# until the step to it is below the second figure times the span.
APPROACH, ARRIVED = 0.99, 2e-4
# If the corrector fails just beyond a crossing, it tries again this much further on.
DELAYS = (1.0, 300.0)


class Allowance:
    """Ends a stretch whose steps cost more than solving would. Progress earns further steps."""

    RESERVE = 20.0
    # A crossing into a face that was not among this many recent ones is progress in itself.
    MEMORY = 16

    def __init__(self, per_time: float) -> None:
        self.per_time, self.left = per_time, self.RESERVE
        self.recent: deque[bytes] = deque(maxlen=self.MEMORY)
        self.reserve = self.RESERVE

    def spend(self, segment: Segment) -> None:
        face = segment.partition.ranks.tobytes()
        free = segment.forced or face not in self.recent
        if face not in self.recent:
            self.recent.append(face)
        earned = self.per_time * abs(segment.end - segment.start)
        self.left = min(self.left + earned + free, self.reserve) - 1

    def lasts(self, t: float, end: float) -> bool:
        return self.left > 0


class Follower:
    """Has covered the path up to `t`, and can go on from there unless it is `stuck`."""

    def __init__(self, stepper: Stepper, state: State) -> None:
        self.stepper, self.course = stepper, stepper.course
        self.t, self.stuck = state.t, False
        self._state: State | None = state
        self._last: tuple[Segment, Crossing | None] | None = None

    def follow(
        self, end: float, span: float, allowance: Allowance | None = None
    ) -> Iterator[Segment]:
        """Segments towards the end. `span` is the length of time that counts as long."""
        allowance = allowance or self._usual_allowance(span)
        while self.t != end and not self.stuck:
            state = self._resume(end) if allowance.lasts(self.t, end) else None
            segment = state and (Rest(state) if state.t == end else self.stepper.extend(state, end))
            if not state or not segment:
                self.stuck = True
                return
            crossing = self._cut(state, segment, span)
            segment.start = self.t
            self.t, self._state, self._last = segment.end, None, (segment, crossing)
            self.course.work.steps += 1
            allowance.spend(segment)
            yield segment

    def _usual_allowance(self, span: float) -> Allowance:
        allowance = Allowance(self.stepper.pace / span)
        # A method of small steps also takes many of them to creep up to an event.
        allowance.left = allowance.reserve = max(allowance.RESERVE, self.stepper.pace / 1000)
        return allowance

    def _cut(self, state: State, segment: Segment, span: float) -> Crossing | None:
        """End the segment where it leaves its face."""
        crossing = first_crossing(self.course, segment) if segment.end != state.t else None
        segment.accept()
        if crossing is None:
            return None
        segment.forced = False
        if abs(crossing.t - state.t) > ARRIVED * span and state.loose[crossing.which].any():
            segment.end = state.t + APPROACH * (crossing.t - state.t)
            return None
        segment.end = crossing.t
        return crossing

    def _resume(self, end: float) -> State | None:
        """The state at the front, or just beyond the crossing there. It is made only when needed."""
        if self._state is None and self._last:
            segment, crossing = self._last
            if crossing and crossing.delay * (end - self.t) > 0:
                self._state = self._cross(segment, crossing, end)
            else:
                self._state = self.stepper.resume(segment)
        return self._state

    def _cross(self, segment: Segment, crossing: Crossing, end: float) -> State | None:
        for factor in DELAYS:
            delay = factor * crossing.delay
            t = end if abs(delay) >= abs(end - crossing.t) else crossing.t + delay
            point = segment.beyond(self.course, t)
            if np.isfinite(point).all() and (
                state := self.course.correct(t, segment.partition, point)
            ):
                return state
        return None
