"""The contract of a reduction: it rewrites a problem, and takes solutions back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .arrays import Array


@dataclass(frozen=True)
class Solution:
    """The variables x and the multipliers y of one problem, for a batch of θ along the first axis.

    If it `is_ray`, x and y are a Farkas ray, which the problem's constants do not shift.
    If it `has_slope`, its two rows are the values at one time and their derivatives.
    Unless it is `with_duals`, a reduction may leave out the multipliers of the user's constraints.
    """

    theta: Array
    x: Array
    y: Array
    is_ray: bool = False
    has_slope: bool = False
    with_duals: bool = True


@dataclass(frozen=True)
class Weights:
    """A linear function of one solution, as its weights on θ, on x and on y."""

    theta: Array
    x: Array
    y: Array


class Reduction(ABC):
    """A rewriting of one problem as an equivalent one, for every θ at once."""

    @abstractmethod
    def apply(self, problem: Any) -> Any:
        """Return the rewritten problem, and keep what `invert` needs."""

    @abstractmethod
    def invert(self, solution: Solution) -> Solution:
        """Return a solution of the rewritten problem as one of the problem that was given."""

    @abstractmethod
    def transposed(self, weights: Weights) -> Weights:
        """Apply the transpose of `invert` to a function of the user's variables, for a gradient."""


class Chain(Reduction):
    """A sequence of reductions, applied in their order and inverted in the opposite one."""

    def __init__(self, reductions: Sequence[Reduction]) -> None:
        self.reductions = list(reductions)

    def apply(self, problem: Any) -> Any:
        for reduction in self.reductions:
            problem = reduction.apply(problem)
        return problem

    def invert(self, solution: Solution) -> Solution:
        for reduction in reversed(self.reductions):
            solution = reduction.invert(solution)
        return solution

    def transposed(self, weights: Weights) -> Weights:
        for reduction in self.reductions:
            weights = reduction.transposed(weights)
        return weights
