"""A standard form as the compiler gives it: unscaled, and in compact coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .layout import Blocks
from .reduction import Solution
from .tensor import Tensor

# A sum over θ that cancels to this fraction of its terms is a rounding error.
TERMS_CANCELLED = 1e-14


@dataclass(frozen=True)
class Coefficients:
    """The data of a standard form, in compact coordinates.

    `tensor` is [A b; C offset]. With `dual_reading`, the user's problem is the maximization.
    """

    tensor: Tensor
    m: int
    blocks: Blocks
    dual_reading: bool

    def pieces(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Split the tensor into A, b, C and the offset of the objective."""
        tensor = self.tensor
        in_cost = tensor.row == self.m
        in_constant = tensor.col == self.blocks.size
        A = tensor[~in_cost & ~in_constant]
        b = tensor[~in_cost & in_constant]
        c = tensor[in_cost & ~in_constant]
        offset = tensor[in_cost & in_constant]
        return A, b, c, offset

    def frozen(self, theta: Array) -> "Coefficients":
        """Return the coefficients for one θ, as constants."""
        tensor = self.tensor.scaled(theta[self.tensor.term])
        constant = replace(tensor, term=np.zeros_like(tensor.term))
        return replace(self, tensor=constant.merged(TERMS_CANCELLED))

    def without_objective(self) -> "Coefficients":
        """Return the coefficients of the problem that only asks for a feasible point."""
        tensor = self.tensor
        is_objective = tensor.col == self.blocks.size if self.dual_reading else tensor.row == self.m
        return replace(self, tensor=tensor[~is_objective])

    def slack(self, solution: Solution) -> Array:
        """Return Z = C − A*(y) for a batch, or −A*(y) for a ray."""
        cost = np.full((len(solution.y), 1), 0.0 if solution.is_ray else 1.0)
        weights = np.hstack((-solution.y, cost))
        return self.tensor.T.apply(solution.theta, weights, self.blocks.size + 1)[:, :-1]

    def slack_columns(self) -> Array:
        """Mark the columns that stand in one equation with the factor ±1, beside others."""
        A, size = self.pieces()[0], self.blocks.size
        is_single = np.bincount(A.col, minlength=size)[A.col] == 1
        is_slack = is_single & (A.term == 0) & (np.abs(A.value) == 1)
        is_slack &= np.bincount(A.row[~is_slack], minlength=self.m)[A.row] > 0
        return np.bincount(A.col[is_slack], minlength=size) > 0

    def gain(self, ray: Solution) -> float:
        """Return bᵀy − ⟨C, x⟩ for one Farkas ray."""
        (_, b, c, _), theta = self.pieces(), ray.theta[0]
        of_y = (b.value * theta[b.term]) @ ray.y[0, b.row]
        return float(of_y - (c.value * theta[c.term]) @ ray.x[0, c.col])
