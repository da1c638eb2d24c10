"""The naive method, to compare with."""

from dataclasses import dataclass

from cvxpy_tv.tracking.parametric import ParametricProblem

from .base import Method


@dataclass(frozen=True)
class Resolve(Method):
    """A fresh solve at every time, by the CVXPY solver of this name or by the built-in one."""

    solver: str | None = None

    def _stepper(self, parametric: ParametricProblem) -> None:
        return None
