"""Recognising the second-order cones that stand for squares and products.

CVXPY writes ‖w‖² ≤ s as ‖(1 − s, 2w)‖ ≤ 1 + s. For w of size 1e4 the 1 drowns in s, and no factor
on the whole cone helps. As the rotated cone 2·p·q ≥ ‖2w‖², with p = √2 and q = √2·s, the two stand
apart. Each can then be scaled, and judged, in units of its own.
"""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.cones.second_order_algebra import rotated_pairs
from cvxpy_tv.conic.reduction import Reduction, Solution, Weights
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.program import Program
from cvxpy_tv.modeling.compile.rounding import CANCELLED


class RotateSquares(Reduction):
    """The reduction that rotates each cone whose first two rows have fewer entries that way."""

    def apply(self, problem: Program) -> Program:
        self._heads = heads = np.array([b.rows[0] for b in problem.soc if len(b.rows) > 2], int)
        if not len(heads):
            return problem
        is_leading = np.isin(problem.tensor.row, [heads, heads + 1])
        leading = problem.tensor[is_leading]
        counts = [
            np.bincount(tensor.row, minlength=problem.size)
            for tensor in (leading, self._rotated(leading))
        ]
        before, after = (count[heads] + count[heads + 1] for count in counts)
        self._heads = heads[after < before]
        chosen = set(self._heads.tolist())
        return replace(
            problem,
            tensor=Tensor.joined([problem.tensor[~is_leading], self._rotated(leading)]),
            soc=[replace(block, is_rotated=block.rows[0] in chosen) for block in problem.soc],
        )

    def _rotated(self, rows: Tensor) -> Tensor:
        return rows.T.with_pairs_rotated(self._heads).T.merged(CANCELLED)

    def invert(self, solution: Solution) -> Solution:
        if not solution.with_duals:
            return solution
        return replace(solution, y=rotated_pairs(solution.y, self._heads))

    def transposed(self, weights: Weights) -> Weights:
        return weights
