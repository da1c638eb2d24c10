"""A progress bar that costs nothing until a run turns out to be long."""

import sys
import time
from typing import Any

DELAY = 2.0  # seconds


def is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Call it with the fraction of the span that is done."""

    def __init__(self, wanted: bool | None, label: str = "tracking") -> None:
        self.label = label
        self._bar: Any = None
        self._due = float("inf")
        if wanted or (wanted is None and is_watched()):
            self._due = time.perf_counter() + (0 if wanted else DELAY)

    def __call__(self, fraction: float) -> None:
        if self._bar is None and time.perf_counter() >= self._due:
            from tqdm import tqdm

            layout = "{l_bar}{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(desc=self.label, total=1.0, initial=fraction, bar_format=layout)
        if self._bar is not None:
            self._bar.update(max(min(fraction, 1.0) - self._bar.n, 0.0))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
