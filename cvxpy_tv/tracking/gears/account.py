"""When to give up following faces, and when to resume.

Following works in steps and not in times. So it has an account, which earns the cheapest other
price for each time that it passes, and pays for its steps. It is given up when that is overdrawn.
From then on it has a price like any gear: what it took between events, and a step for each event.
"""

from dataclasses import astuple, dataclass

from .price import RECENCY, Price

# Following is resumed when its price is below this share of the other, since a start costs too.
RESUMING_SHARE = 0.5


@dataclass
class FaceWork:
    """What following has taken and passed, since its account was last not overdrawn."""

    effort: float = 0.0
    points: float = 0.0
    steps: int = 0
    events: int = 0


class FaceAccount:
    """The account of following faces. While it `is_open`, they are followed."""

    def __init__(self, is_open: bool) -> None:
        self.is_open, self.overdraft, self._work = is_open, 0.0, FaceWork()
        self._between_events, self._step_effort, self._events_a_point = Price(0.0, 0.0), 0.0, 0.0

    def book(self, done: FaceWork, other_price: float, reserve: float) -> None:
        """Book some following, and close the account if that overdraws it by the reserve."""
        self.overdraft += done.effort - done.points * other_price
        both = zip(astuple(self._work), astuple(done), strict=True)
        self._work = FaceWork(*(a + b for a, b in both))
        if self.overdraft <= 0:
            self.overdraft, self._work = 0.0, FaceWork()
        elif self.overdraft >= reserve:
            self.close()

    def close(self, least_price: float = 0.0) -> None:
        """Give up following, and price it by the work that has overdrawn the account."""
        total = self._work
        self.is_open, points = False, max(total.points, 1.0)
        self._step_effort = total.effort / max(total.steps, 1)
        self._events_a_point = total.events / points
        price = (total.effort - total.events * self._step_effort) / points
        self._between_events.expected = max(price, least_price)

    def watch(self, effort: float, events: int, other_price: float) -> None:
        """Take note of a point that another gear gave, and open the account again if that pays."""
        self._between_events.forgive(effort)
        self._events_a_point += RECENCY * (events - self._events_a_point)
        price = self._between_events.expected + self._events_a_point * self._step_effort
        if price < RESUMING_SHARE * other_price:
            self.is_open, self.overdraft, self._work = True, 0.0, FaceWork()
