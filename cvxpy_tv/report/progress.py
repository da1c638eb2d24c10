"""A progress bar that costs nothing until a run turns out to be long."""

import sys
import time
from typing import Any

# Unless it is asked for, the bar appears after this many seconds: a shorter run needs none.
DELAY = 2.0


def is_watched() -> bool:
    """Tell whether a person can see the bar, in a notebook or on a terminal."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """A progress bar, which is called with the fraction of the work that is done.

    If `wanted` is None, it appears only on a run that is long and watched.
    """

    def __init__(self, wanted: bool | None, label: str = "tracking") -> None:
        self.label = label
        self._bar: Any = None
        self._fraction = 0.0
        self._due = float("inf")
        if wanted or (wanted is None and is_watched()):
            self._due = time.perf_counter() + (0 if wanted else DELAY)

    def __call__(self, fraction: float) -> None:
        self._show(fraction, "")

    def solving(self, error: float) -> None:
        """Show the error of a solve from scratch, during which the fraction stands still."""
        self._show(self._fraction, f"solving, error {error:.0e}")

    def _show(self, fraction: float, remark: str) -> None:
        self._fraction = fraction
        if self._bar is None and time.perf_counter() >= self._due:
            from tqdm import tqdm

            layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
            self._bar = tqdm(
                desc=self.label, total=1.0, initial=fraction, bar_format=layout, miniters=0
            )
        if self._bar is not None:
            self._bar.set_postfix_str(remark, refresh=not self._bar.postfix and bool(remark))
            self._bar.update(max(min(fraction, 1.0) - self._bar.n, 0.0))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
