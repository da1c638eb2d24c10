"""Newton's method on the fixed point of the Douglas–Rachford map, with an automatic step.

The residual R is semismooth and monotone, so (μ·I − R′)·d = R has a solution for every μ > 0 (Li,
Wen, Yang and Yuan, SIAM J. Sci. Comput. 40, 2018). With μ = 1 the step d is like a plain iteration,
and with μ = 0 it is Newton's. GMRES finds it from products with R′, which need no
eigendecomposition. Where R is linear, that is Anderson acceleration with a long memory.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as sla
from numpy.linalg import norm

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import PASS

from .composite import Composite
from .inequality_form import RowData, RowSolution
from .terms import TINY

# A Krylov space has at most this many vectors, and this many entries.
KRYLOV_VECTORS, KRYLOV_ENTRIES = 100, 2e7
# GMRES is asked to reduce the residual by a factor within this range, the more the better the
# last step agreed with its linear model (Eisenstat and Walker, SIAM J. Sci. Comput. 17, 1996).
FORCING = (1e-4, 0.2)
# μ starts at this multiple of the relative residual, and then changes by this factor.
DAMPING, DAMPING_FACTOR = 10.0, 4.0
# A step may raise the residual to this multiple of its lowest, as it does on passing a kink.
TOLERATED_RISE = 10.0
# The step of the splitting is revised after the effort of this many iterations.
ROUND = 40
# A round is slow if it leaves this share of its residual.
SLOW_ROUND = 0.1
# A change of the scales by less than this factor is not worth a factorization.
LEAST_REVISION = 1.15


class KrylovSpace:
    """Arnoldi's basis for −R′ and R, grown until it solves the system for μ to the `target`.

    The space is the same for every μ, so a step that is rejected costs no new products.
    """

    def __init__(self, problem: Composite, r: Array, mu: float, target: float) -> None:
        most = int(np.clip(KRYLOV_ENTRIES / len(r), 10, KRYLOV_VECTORS))
        Q, H, self._size = np.empty((most + 1, len(r))), np.zeros((most + 1, most)), norm(r)
        # The residual of GMRES is parallel to the left null vector of the shifted H.
        Q[0], null = r / self._size, np.eye(most + 1)[0]
        for k in range(most):
            w = -problem.tangent(Q[k])
            H[: k + 1, k] = h = Q[: k + 1] @ w
            w -= h @ Q[: k + 1]
            H[k + 1, k] = length = norm(w) + np.finfo(float).eps
            Q[k + 1], null[k + 1] = w / length, -(null[: k + 1] @ h + mu * null[k]) / length
            if not self._size > target * norm(null):
                break
        self.dimension = k + 1
        self._Q, self._H, self._null = Q[: k + 2], H[: k + 2, : k + 1], null[: k + 2]
        problem.spent += PASS / 6 * len(r) * self.dimension**2

    def step(self, mu: float) -> tuple[Array, Array]:
        """Return the step for a μ, and the residual that the linear model expects after it."""
        right = self._size * np.eye(len(self._H))[0]
        shifted = self._H + mu * np.eye(*self._H.shape)
        found = sla.lstsq(shifted, right, lapack_driver="gelsy", check_finite=False)[0]
        return found @ self._Q[:-1], (right - self._H @ found) @ self._Q

    def slowest(self) -> Array:
        """Return the direction of what GMRES has left of the residual."""
        return self._null / norm(self._null) @ self._Q


class NewtonKrylov:
    """One run on the `data` of a time, from a `reduced` solution.

    After each `round`, the problem holds the solution of the present iterate.
    """

    def __init__(self, problem: Composite, data: RowData, start: RowSolution) -> None:
        self.problem, self._data = problem, data
        self._damping, self._forcing = DAMPING, FORCING[1] ** 2
        self._factor = 1.0  # the change of the problem's scales that is due
        problem.load(data)
        self._move_to(problem.unknown(start))

    @np.errstate(all="ignore")
    def _move_to(self, v: Array) -> None:
        self.v, self._r = v, self.problem.residual(v)
        self._size = float(norm(self._r))
        self.error = self._size / (float(norm(v + self._r)) + TINY)

    def round(self, accuracy: float, effort: float) -> Iterator[None]:
        """Take steps until the relative residual is below the accuracy, or the round is over.

        It yields after each step, where a run may pause.
        """
        problem = self.problem
        if self._factor != 1:
            self._take_revised_step()
        s, y, first = problem.s, problem.y, self._size
        self._lowest, self._slow_parts, self.is_slow = first, np.zeros(2), False
        end = problem.spent + min(effort, ROUND * problem.effort)
        while self.error > accuracy and problem.spent < end:
            self._newton_step(accuracy)
            yield
        self.is_slow = bool(self.error > accuracy and self._size > SLOW_ROUND * first)
        self._plan_revision(s, y)

    @np.errstate(all="ignore")
    def _take_revised_step(self) -> None:
        last = self.problem.last()
        self.revise_step()
        self.problem.load(self._data)
        self._move_to(self.problem.unknown(last))

    @np.errstate(all="ignore")
    def _plan_revision(self, s: Array, y: Array) -> None:
        """Choose the change of the scales, after a round that began at this s and y."""
        problem = self.problem
        if self.is_slow:
            self._slow_parts = np.array([norm(problem.s - s), norm(problem.y - y)]) ** 2
        if self._slow_parts.any():
            of_s, of_y = self._slow_parts / self._slow_parts.sum() + TINY
            factor = float(np.clip((of_y / of_s) ** (1 / 8), 0.5, 2))
            self._factor = factor if max(factor, 1 / factor) > LEAST_REVISION else 1.0

    def revise_step(self) -> None:
        """Move the scales halfway to those at which s and y have equal parts in what is slow."""
        self.problem.scales *= self._factor
        self._factor = 1.0

    @np.errstate(all="ignore")
    def _newton_step(self, accuracy: float) -> None:
        v, size, mu = self.v, self._size, min(self._damping * self.error, 1.0)
        target = size * max(accuracy / self.error / 2, self._forcing)
        space = KrylovSpace(self.problem, self._r, mu, target)
        if space.dimension > 2:
            self._slow_parts += space.dimension * self.problem.parts(space.slowest())
        while True:
            step, expected = space.step(mu)
            self._move_to(v + step)
            if self._size <= TOLERATED_RISE * self._lowest or not mu < 1:
                break
            mu, self._damping = mu * DAMPING_FACTOR, self._damping * DAMPING_FACTOR
        deviation = float(norm(self._r - expected)) / size
        if deviation < 0.5:
            self._damping = max(self._damping / DAMPING_FACTOR, FORCING[0] * DAMPING)
        elif self._size > size:
            self._damping *= 2
        self._forcing = min(max(deviation, FORCING[0]), FORCING[1])
        self._lowest = min(self._lowest, self._size)
