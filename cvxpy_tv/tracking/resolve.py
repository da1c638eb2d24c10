"""The naive method, to compare with."""

from dataclasses import dataclass

from .course import Course
from .segment import Method


@dataclass(frozen=True)
class Resolve(Method):
    """A fresh solve at every time, by the CVXPY solver of this name or by the built-in one."""

    solver: str | None = None

    def _stepper(self, course: Course) -> None:
        return None
