"""Newton's method on the boundary of the cone, which takes a solution to the level of rounding.

The iterate is v = x − z, so that x and z are complementary exactly. A step is that of the
interior-point method with z + δ in place of z, and δ added to M, which keeps it short in the
directions where the solution is not unique. It needs strict complementarity.
"""

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.form import Snapshot

from .interior_point import InteriorPoint

# This is δ. A step gains about as many digits as it has, and M loses twice as many.
PROXIMITY = 1e-6
# Each step must lower the error by this factor, or the solution is not strictly complementary.
LEAST_GAIN = 5.0


class BoundaryNewton(InteriorPoint):
    """One run of Newton's method from an accurate v = x − z and y; `converge` drives it."""

    def __init__(self, problem: Snapshot, v: Array, y: Array) -> None:
        super().__init__(problem)
        self.y = y
        self._split(v)
        self.errors = self._update_residuals()

    def _split(self, v: Array) -> None:
        self.x = self.cones.mapped(v, lambda values: values.clip(0))
        self.z = self.x - v

    def converge(self, accuracy: float) -> bool:
        """Step while the residuals fall, and tell whether they have reached the accuracy."""
        last = np.inf
        while True:
            error = max(self.errors.primal, self.errors.dual) / (
                1 + largest(self.x) + largest(self.y)
            )
            if error <= accuracy / 10 or not LEAST_GAIN * error < last:
                return error <= accuracy
            try:
                self.step()
            except np.linalg.LinAlgError:
                return False
            last = error if self.iterations > 1 else np.inf

    def step(self) -> None:
        self.iterations += 1
        self.metric = self.cones.metric(self.x, self.z + PROXIMITY * self.cones.identity())
        M = self.problem.form.assembly()
        self.metric.add_schur(M, self.problem.rows)
        M.add_diagonal(PROXIMITY)
        change = self._direction(M.interior(self.B), np.zeros_like(self.x), self._drift())
        self.y = self.y + change.dy
        self._split(self.x + change.dx - self.z - change.dz)
        self.errors = self._update_residuals()
