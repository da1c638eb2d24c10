"""The interior-point method from a guess of the solution.

A guess is made complementary, and then put on the central path of a nearby problem. Its residuals
hold the error of the guess, and the gap μ is made to match.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.linalg.quasidefinite import Workspace

from .interior_point import InteriorPoint
from .mehrotra import StepRule

# The gap of the start is this share of what the guess's residuals can change the value by.
GAP_SHARE = 0.02
# It is at least this share of the accuracy that is wanted, relative to the value.
LEAST_GAP = 0.1
# If one of the first steps is this short, the guess was worse than it looked, as at a jump.
FIRST_STEPS, BLOCKED_STEP = 4, 0.1
# The point then goes back up the central path, to this many times its gap.
RETREAT = 100.0
# After a full predictor a step leaves this share of the way to the boundary, and so of the error.
# A cone that is not symmetric needs the second share, since its metric is only approximate.
LEAST_ROOM, CURVED_ROOM = 1e-6, 1e-3
# The dearer the factorization, the more correctors it serves, up to this many.
MOST_CORRECTORS = 5
# Optima that are unbounded are kept at this multiple of the size of the first one.
OPTIMUM_BREADTH = 3.0


@dataclass(frozen=True)
class Guess:
    """Multipliers y and a complementary pair x and z, with the value's first-order `error`."""

    y: Array
    x: Array
    z: Array
    error: float

    @staticmethod
    def of(problem: Snapshot, x: Array, y: Array) -> "Guess":
        cones = problem.cones
        slack = problem.c - problem.adjoint(y)
        x, z = cones.complementary(x, slack * cones.signed)
        missed = np.abs(problem.apply(x) - problem.b) @ np.abs(y)
        return Guess(y, x, z, float(missed + np.abs(slack - z) @ np.abs(x)))

    @staticmethod
    def best(problem: Snapshot, guesses: Iterable[tuple[Array, Array]]) -> "Guess":
        """Take guesses (x, y) until one is no better than the one before."""
        best = None
        for x, y in guesses:
            guess = Guess.of(problem, x, y)
            if best and not guess.error < best.error:
                break
            best = guess
        assert best is not None
        return best


@dataclass(frozen=True)
class Breadth:
    """A bound on how large x and z may become, where the set of optima is unbounded."""

    x: float
    z: float

    @staticmethod
    def around(problem: Snapshot, x: Array, y: Array) -> "Breadth":
        z = problem.c - problem.adjoint(y)
        return Breadth(OPTIMUM_BREADTH * (1 + largest(x)), OPTIMUM_BREADTH * (1 + largest(z)))


class Descent(InteriorPoint):
    """A run of the interior-point method that starts near the solution.

    Without a Slater point there is no central path, and starts from earlier solutions would drift
    to infinity. So the barrier gains a trace divided by the `breadth`, which shifts b and C by μ.
    `caution` multiplies the gap of the start.
    """

    def __init__(
        self,
        problem: Snapshot,
        guess: Guess,
        breadth: Breadth,
        accuracy: float,
        caution: float,
        workspace: Workspace | None = None,
    ) -> None:
        super().__init__(problem, workspace=workspace)
        room = LEAST_ROOM if self.cones.is_symmetric else CURVED_ROOM
        correctors = 1 + int(problem.form.effort / problem.form.call_effort)
        self.rule = StepRule(1 - room, min(correctors, MOST_CORRECTORS))
        least = LEAST_GAP * accuracy * (1 + largest(problem.b @ guess.y))
        mu = caution * max(GAP_SHARE * guess.error, least) / max(self.cones.degree, 1)
        (self.x, self.z), self.y = self.cones.centred(guess.x, guess.z, mu), guess.y
        identity = self.cones.identity()
        self._shifts = problem.apply(identity) / breadth.z, identity / breadth.x

    def _step(self) -> float:
        length = super()._step()
        if length < BLOCKED_STEP and self.iterations <= FIRST_STEPS:
            mu = RETREAT * self.gap / max(self.cones.degree, 1)
            self.x, self.z = self.cones.centred(self.x, self.z, mu)
        return length

    def _relax(self, mu: float, centring: float) -> None:
        self.primal_residual = self.primal_residual + mu * self._shifts[0]
        self.dual_residual = self.dual_residual + mu * self._shifts[1]
