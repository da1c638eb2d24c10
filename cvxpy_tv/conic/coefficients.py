"""A standard form as the compiler gives it: unscaled, and in compact coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .layout import Blocks
from .scaling import Scaling
from .tensor import Tensor


@dataclass(frozen=True)
class Coefficients:
    """This is a standard form before scaling, in the user's units and compact coordinates.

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
        return replace(self, tensor=replace(tensor, term=np.zeros_like(tensor.term)).merged())

    def scaled(self, scaling: Scaling) -> Tensor:
        """Return the tensor in the units of a scaling."""
        rows = np.append(scaling.rows, 1 / scaling.dual)
        columns = np.append(scaling.columns, 1 / scaling.primal)
        return self.tensor.scaled(rows[self.tensor.row] * columns[self.tensor.col])
