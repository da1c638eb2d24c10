"""What a requested time is expected to cost in a gear."""

from dataclasses import dataclass

# About this share of the effort may go into trying gears that have lost.
EXPLORATION = 0.08
# A new measurement has this weight in a running mean.
RECENCY = 0.3


@dataclass
class Price:
    """The `expected` effort of a point, which sinks back to `usual` while its gear is unused."""

    usual: float
    expected: float

    def note(self, effort: float, is_all: bool = False) -> None:
        """Take in a measurement, which replaces the mean if it `is_all` that is known."""
        self.expected += (1.0 if is_all else RECENCY) * (effort - self.expected)

    def forgive(self, effort_elsewhere: float) -> None:
        if self.expected > self.usual:
            self.expected = max(self.usual, self.expected - EXPLORATION * effort_elsewhere)
