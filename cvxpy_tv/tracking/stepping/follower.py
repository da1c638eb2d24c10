"""The loop that every method and every driver shares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.rescaling import has_drifted, refitted
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.methods.base import Attempt, Segment, StationarySegment, Stepper
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.span import Span

from .crossing import Crossing, first_crossing, margins
from .exchange import exchanged
from .headway import Headway

# Where optima are not unique, a margin may vanish only because of the optimum that was chosen, and
# then no rank changes. Such a crossing is approached to this fraction, and the point recentred.
APPROACH = 0.9
# That ends once the step to the crossing is below this fraction of the span.
ARRIVED = 2e-4
# Just beyond a crossing the Newton matrix is ill-conditioned, and its rounding errors can limit the
# step to less than this multiple of the distance from the crossing.
ROOM = 60.0
# Then the path is picked up again at the next of these multiples of the crossing's delay.
DELAYS = (1.0, 100.0, 3000.0)
# If the corrector fails after the usual delay, that may have passed further crossings.
SHORT_DELAY = 0.01
# A faint crossing is tried at these multiples of its own delay, whose estimate is mostly noise.
FAINT_DELAYS = (1.0, 3.0, 9.0)
# A delay beyond this fraction of the span is not made longer still.
LONG_DELAY = 5e-4


@dataclass(frozen=True)
class Front:
    """How far the path is known: its last segment, and how to go on from there.

    `crossing` is set if the segment ends on one. Before the first segment there is a `state`.
    `nullity` is that of the segment's Newton system.
    """

    segment: Segment | None = None
    crossing: Crossing | None = None
    state: State | None = None
    nullity: int = 0


def delayed(t: float, delay: float, end: float) -> float:
    """Return the time that is a delay beyond t, or the end if that comes first."""
    return end if abs(delay) >= abs(end - t) else t + delay


class Follower:
    """The loop that joins the segments of a stepper into a path, across changes of face.

    It has covered the path up to `t`, and can go on from there unless it is `stuck`. That happens
    when no step succeeds, when the steps shrink to nothing, or when the data need other units.
    Every step that it tries is added to the `attempts`, if a list is given.
    """

    def __init__(
        self,
        stepper: Stepper,
        parametric: ParametricProblem,
        state: State,
        attempts: list[Attempt] | None = None,
    ) -> None:
        self.stepper, self.parametric = stepper, parametric.in_form(state.form)
        self.attempts = attempts
        self.t = state.t
        self.stuck = False
        self._front = Front(state=state)
        self._budget = Budget(parametric.work)
        self._was_adrift = False
        stepper.forget()

    def follow(
        self, end: float, span: Span, budgets: Callable[[], Budget] | None = None
    ) -> Iterator[Segment]:
        """Yield segments towards the end, each within the next of the `budgets`.

        The span says how long they may be, and what is short.
        """
        headway = Headway(span, self.stepper.shortest_step)
        while self.t != end and not self.stuck:
            self.stepper.parametric, self.stepper.attempts = self.parametric, self.attempts
            self._budget = budgets() if budgets else Budget(self.parametric.work)
            if headway.has_stalled or (step := self._step(end, span)) is None:
                self.stuck = True
                return
            segment, crossing = self._cut(*step, span)
            segment = replace(segment.starting_at(self.t), is_regular=not step[0].nullity)
            self.t, self._front = segment.end, Front(segment, crossing, nullity=step[0].nullity)
            self.stepper.record(segment.start, segment.end, segment.residual, accepted=True)
            headway.note(segment)
            self.stuck = self._has_drifted(step[0])
            yield segment

    def _has_drifted(self, state: State) -> bool:
        """Tell whether two steps in a row began far from the form's units.

        One alone may only have begun where some data pass through zero.
        """
        if state.linearization is None:
            return False
        theta = state.linearization.problem.data.theta[0]
        was_adrift, self._was_adrift = self._was_adrift, has_drifted(state.form, theta)
        return was_adrift and self._was_adrift and refitted(state.form, theta) is not None

    def _step(self, end: float, span: Span) -> tuple[State, Segment] | None:
        """Step from the front, or from the first place beyond its crossing that has room."""
        if step := self._step_from_breakpoint(span.step_end(self.t, end)):
            return step
        best: tuple[State, Segment] | None = None
        for state in self._next_states(end, span):
            if best and not np.array_equal(state.partition.ranks, best[0].partition.ranks):
                break  # a second crossing lies between
            at_end = state.t == end
            if (
                segment := StationarySegment.at(state, self.parametric.theta(end))
                if at_end
                else self.stepper.extend(state, span.step_end(state.t, end))
            ):
                if best:
                    self.stepper.record(best[1].start, best[1].end, best[1].residual)
                best = state, segment
                if not segment.was_shortened or segment.length > ROOM * abs(state.t - self.t):
                    break
            self.stepper.forget()
        return best

    def _step_from_breakpoint(self, end: float) -> tuple[State, Segment] | None:
        """Step from the crossing itself, where inequalities bind or release with no jump.

        The point there is optimal on both partitions, so it needs no correction.
        """
        last, crossing, parametric = self._front.segment, self._front.crossing, self.parametric
        if not (last and last.has_dense_output and crossing and crossing.is_sharp):
            return None
        if not 0 < crossing.delay / (end - self.t) < 1:
            return None
        flipped = last.partition.flipped(last.guess(parametric, self.t), crossing.blocks)
        if flipped is None:
            return None
        corrector = Corrector(parametric.at(self.t), Budget(parametric.work))
        state = corrector.enter(self.t, *flipped, self._front.nullity)
        if not (state and (segment := self.stepper.extend(state, end))):
            return None
        # The margins on the other side must now grow; otherwise the path turns back, and jumps.
        soon = self.t + np.copysign(min(abs(crossing.delay), segment.length), crossing.delay)
        others = np.roll(crossing.which, len(crossing.blocks))
        if margins(parametric, segment, np.array([soon]), others).min() > 0:
            return state, segment
        self.stepper.record(segment.start, segment.end, segment.residual)
        return None

    def _next_states(self, end: float, span: Span) -> Iterator[State]:
        """Yield states to step from, ever farther from the front; each is computed on demand."""
        last, crossing, known = self._front.segment, self._front.crossing, self._front.state
        if not (last and crossing and crossing.delay * (end - self.t) > 0):
            if state := known or (self.stepper.state_after(last, self._budget) if last else None):
                yield state
            return
        if crossing.faint_delay:
            times = (delayed(crossing.t, k * crossing.faint_delay, end) for k in FAINT_DELAYS)
            if state := exchanged(self.parametric, last, times):
                yield state
                return
        for factor in DELAYS:
            state = self._cross(last, crossing, factor, end)
            if state is None and factor == 1:
                state = self._cross(last, crossing, SHORT_DELAY, end)
            if state:
                yield state
            elif factor > 1:
                return
            if abs(factor * crossing.delay) > LONG_DELAY * span.length_at(self.t):
                return

    def _cross(self, last: Segment, crossing: Crossing, factor: float, end: float) -> State | None:
        """Compute the state at a multiple of the delay beyond a crossing."""
        t = delayed(crossing.t, factor * crossing.delay, end)
        guess = last.guess(self.parametric, t)
        return self.parametric.correct(t, last.partition, guess, self._budget)

    def _cut(self, state: State, segment: Segment, span: Span) -> tuple[Segment, Crossing | None]:
        """End the segment where it leaves its face, and return that crossing too."""
        crossing = first_crossing(self.parametric, segment, span) if segment.length else None
        segment = segment.without_forecast()
        if crossing is None:
            return segment, None
        segment = segment.cut_at(crossing.t)
        if span.share(segment.start, segment.end) > ARRIVED and state.loose[crossing.which].any():
            segment, crossing = segment.cut_at(state.t + APPROACH * (crossing.t - state.t)), None
        self.stepper.note_cut(segment)
        return segment, crossing
