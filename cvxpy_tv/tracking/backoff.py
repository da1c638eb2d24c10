"""A schedule for remedies that keep failing."""

# A remedy is never skipped for more turns than this.
LONGEST_PAUSE = 32


class Backoff:
    """A back-off lets a remedy that keeps failing be tried ever more rarely."""

    def __init__(self) -> None:
        self._next_pause = 0
        self._turns_to_skip = 0

    @property
    def is_due(self) -> bool:
        """Whether the remedy is to be tried at the next turn."""
        return self._turns_to_skip <= 0

    def take_turn(self) -> bool:
        """Let one turn pass, and return whether the remedy is to be tried in it."""
        was_due = self.is_due
        self._turns_to_skip -= 1
        return was_due

    def note(self, helped: bool) -> None:
        """Record how a trial went."""
        if helped:
            self._turns_to_skip = self._next_pause = 0
        else:
            self._turns_to_skip = self._next_pause
            self._next_pause = min(max(1, 3 * self._next_pause), LONGEST_PAUSE)
