"""Balancing the cones that stand for squares.

CVXPY writes ‖w‖² ≤ s as ‖(1 − s, 2w)‖ ≤ 1 + s. For w of size 1e4 the 1 drowns in s, and no factor
on the whole cone helps. But ‖w‖² ≤ (k·1)·(s / k) holds for any k, and with k near ‖w‖ all entries
have one size. This is a change of the cone's first two rows that maps the cone onto itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxpy_tv.conic.arrays import Array, maxima, positions, sums
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.extractor import CONSTANT
from cvxpy_tv.modeling.compile.program import Program
from cvxpy_tv.modeling.compile.rounding import CANCELLED

# ‖w‖ is only estimated, from above if the model fits well. A cone works while k is within a factor
# of about a hundred of it, so k stays this much nearer to one than the estimate.
CAUTION = 30.0


@dataclass(frozen=True)
class ConeRotation:
    """A hyperbolic rotation of the first two rows of some second-order cones.

    The rows `first` and `first + 1` were multiplied by [cosh sinh; sinh cosh] of `angle`.
    The first plus `sign` times the second is a constant.
    """

    first: Array
    angle: Array
    sign: Array

    def original_rows(self, y: Array) -> Array:
        """Turn a batch of multipliers, in place, into those of the rows before the rotation."""
        cosh, sinh = np.cosh(self.angle), np.sinh(self.angle)
        head, second = y[:, self.first], y[:, self.first + 1]
        y[:, self.first] = cosh * head + sinh * second
        y[:, self.first + 1] = sinh * head + cosh * second
        return y


def variable_sizes(program: Program, entries: Tensor, constant: Array) -> Array:
    """Estimate the size of each variable, from the magnitudes of coefficients and constants.

    Equations and bounds that exclude zero force a size. Residuals inside norms suggest one, which
    is lowered for a variable that steeper residuals pull towards zero.
    """
    gain = maxima(entries.row, entries.value, len(constant))

    def implied(rows: Array) -> Array:
        rows = rows[(gain[rows] > 0) & (constant[rows] != 0)]
        return np.abs(constant[rows]) / gain[rows] if len(rows) else np.zeros(1)

    forcing = np.concatenate((program.zero, program.nonneg[constant[program.nonneg] < 0]))
    residuals = np.concatenate([block.rows[2:] for block in program.soc])
    own, columns = entries[np.isin(entries.row, residuals)], entries.col.max(initial=0) + 1
    # In a residual such as x₁ − x₂ the variables may cancel, and need not be small.
    is_alone = own.value == sums(own.row, own.value, len(gain))[own.row]
    own = own[is_alone | (constant[own.row] != 0)]
    pull = sums(own.col, own.value * np.abs(constant[own.row]), columns)
    stiffness = sums(own.col, own.value**2, columns)
    least_squares = np.divide(pull, stiffness, out=np.full(columns, np.inf), where=pull > 0)
    suggested = np.minimum(np.median(implied(residuals)), least_squares)
    return np.maximum(implied(forcing).max(), suggested)


def light_cone(program: Program, first: Array, sign: float) -> Tensor:
    """Return for each cone its first row plus `sign` times its second."""
    tensor = program.tensor
    head, second = (positions(program.size + 1, first + k)[tensor.row] for k in (0, 1))
    both = [tensor.moved(row=head)[head >= 0], tensor.scaled(sign).moved(row=second)[second >= 0]]
    return Tensor.joined(both).merged(CANCELLED)


def balancing_angles(program: Program, typical: Array) -> Array:
    """Return ± log k for each cone that stands for a square, and zero for the others.

    Such a cone is known by the sum or the difference of its first two rows being a constant.
    """
    tensor, size = program.tensor, program.size + 1
    first = np.array([block.rows[0] for block in program.soc])
    is_constant = tensor.col == CONSTANT
    value = tensor.value * typical[tensor.term]
    constant = sums(tensor.row[is_constant], value[is_constant], size)
    entries = replace(tensor, value=np.abs(value))[~is_constant]
    moves = entries.value * variable_sizes(program, entries, constant)[entries.col]
    reach = np.abs(constant) + maxima(entries.row, moves, size)
    estimate = np.array([np.linalg.norm(reach[block.rows[2:]]) for block in program.soc])
    angle = np.zeros(len(first))
    for sign in (1.0, -1.0):
        combined = light_cone(program, first, sign)
        variables = np.bincount(combined.row[combined.col != CONSTANT], minlength=len(first))
        level = constant[first] + sign * constant[first + 1]
        chosen = (variables == 0) & (level > 0) & (estimate > 0)
        log_k = np.log(estimate[chosen] / level[chosen])
        held_back = np.clip(log_k, -2 * np.log(CAUTION), np.log(CAUTION))
        angle[chosen] = sign * (log_k - held_back)
    return angle


def balanced(program: Program, typical: Array) -> tuple[Program, ConeRotation | None]:
    """Rotate the cones of squares for these magnitudes of θ; return the rotation too, if any."""
    first = np.array([block.rows[0] for block in program.soc])
    if not len(first) or not (angle := balancing_angles(program, typical)).any():
        return program, None
    first, angle = first[angle != 0], angle[angle != 0]
    added = light_cone(program, first, 1.0)
    signs = np.where(np.isin(np.arange(len(first)), added.row[added.col != CONSTANT]), -1.0, 1.0)
    pieces = [program.tensor[~np.isin(program.tensor.row, [first, first + 1])]]
    for sign in (1.0, -1.0):
        both = light_cone(program, first, sign)
        half = both.scaled(np.exp(sign * angle)[both.row] / 2).moved(row=first[both.row])
        pieces += [half, half.scaled(sign).moved(row=half.row + 1)]
    tensor = Tensor.joined(pieces).merged(CANCELLED)
    return replace(program, tensor=tensor), ConeRotation(first, angle, signs)
