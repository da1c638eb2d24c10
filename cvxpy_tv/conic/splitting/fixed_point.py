"""The derivative of the splitting's solution, from the derivative of its proximal maps.

At the fixed point the residual R(v, data) is zero. So −R′·dv is the change of R with the data, and
GMRES solves that with the products that Newton's method uses. The change of R with the data, and
that of the solution with both, are explicit. They are taken by central differences, since the data
also enter the maps as prices.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from cvxpy_tv.conic.arrays import Array, largest, turned
from cvxpy_tv.conic.form import Snapshot

from .composite import Composite
from .inequality_form import InequalityForm
from .newton_krylov import KrylovSpace

# A difference takes the first of these relative steps on which both sides agree to this share.
STEPS, STRAIGHT = (1e-6, 1e-7, 1e-8, 1e-9), 1e-5
# GMRES aims at the first relative residual. Where it stalls, it must have reached the second.
AIM, ENOUGH = 1e-10, 1e-7
# It has stalled once a restart leaves this share of the residual.
STALLED = 0.7
# Of a random vector with entries of size one, more than this remains only in a null space.
NULL_PART = 1e-2


def relative_change(problem: Snapshot, db: Array, dc: Array) -> float:
    return max(largest(db) / (1 + largest(problem.b)), largest(dc) / (1 + largest(problem.c)))


def moved(problem: Snapshot, db: Array, dc: Array) -> Snapshot:
    data = problem.data
    return replace(problem, data=replace(data, b=data.b + db, c=data.c + dc))


class FixedPoint:
    """The fixed point v of a composite problem, which holds the rows of the `given` snapshot.

    A solution is one vector: the multipliers y, followed by the flat x. Its `error` is that in its
    equations, which is large if the terms do not allow for the data.
    """

    def __init__(self, rows: InequalityForm, given: Snapshot, problem: Composite, v: Array) -> None:
        self._rows, self._given, self._problem, self._v = rows, given, problem, v
        self._size = largest(v) or 1.0
        self._no_change = np.zeros(len(given.b)), np.zeros(len(given.c))
        self._last: tuple[Array, Snapshot, Array] | None = None
        self._r, self._whole = self._residual(v, given), self._solution(v, given)
        self.solution, missed = np.split(self._whole, [len(given.b) + len(given.c)])
        self.error, self._margin = largest(missed), problem.folded_margin

    def is_smooth(self) -> bool:
        """Tell whether no proximal map has a kink nearby, which is strict complementarity."""
        step = STEPS[1] * self._size * self._random()
        before, after = (self._residual(self._v + k * step, self._given) for k in (-1, 1))
        bend, reach = norm(before + after - 2 * self._r), STEPS[1] * self._size
        return bool(bend <= NULL_PART * reach and self._margin > reach)

    def response(self, db: Array, dc: Array) -> Array | None:
        """Return the derivative of the solution along a change of b and C, if there is one."""
        size = max(largest(db), largest(dc)) or 1.0
        change = self._difference(self._residual, self._r, 0 * self._v, db / size, dc / size)
        dv = None if change is None else self._solved(change)
        return None if dv is None else self._velocity(size * dv, db, dc)

    def drift(self) -> Array | None:
        """Return a random direction in which the solution stays optimal: zero, if it is unique."""
        self._residual(self._v, self._given)
        random = self._random()
        if (regular := self._solved(-self._problem.tangent(random))) is None:
            return None
        if norm(random - regular) <= NULL_PART:
            return np.zeros(len(self.solution))
        return self._velocity(random - regular, *self._no_change)

    def _random(self) -> Array:
        return np.random.default_rng(0).standard_normal(len(self._v))

    def _residual(self, v: Array, problem: Snapshot) -> Array:
        """Evaluate R, after which the problem holds the solution and the derivative there."""
        if not (self._last and self._last[0] is v and self._last[1] is problem):
            r = np.full(len(v), np.nan)
            if self._problem.takes(data := self._rows.apply(problem)):
                self._problem.load(data)
                r = self._problem.residual(v)
            self._last = v, problem, r
        return self._last[2]

    def _solution(self, v: Array, problem: Snapshot) -> Array:
        """Return the solution that goes with v, followed by the residuals of its equations."""
        is_valid = np.isfinite(self._residual(v, problem)).all()
        data, found = self._rows.apply(problem), self._problem.solution()
        x, y = self._rows.invert(problem, found)
        missed = data.G @ found.xi + data.h - found.s, turned(data.G) @ found.y - data.q
        return np.concatenate((y, x, *missed)) * (1.0 if is_valid else np.nan)

    def _velocity(self, dv: Array, db: Array, dc: Array) -> Array | None:
        """Return the change of the solution; None if the terms do not allow for this change."""
        if (change := self._difference(self._solution, self._whole, dv, db, dc)) is None:
            return None
        velocity, missed = np.split(change, [len(self.solution)])
        size = max(map(largest, (velocity, db, dc)))
        return velocity if largest(missed) <= STRAIGHT * size else None

    def _difference(
        self,
        function: Callable[[Array, Snapshot], Array],
        here: Array,
        dv: Array,
        db: Array,
        dc: Array,
    ) -> Array | None:
        given = self._given
        speed = max(largest(dv) / self._size, relative_change(given, db, dc))
        for step in np.array(STEPS) / (speed or 1.0):
            before, after = (
                function(self._v + h * dv, moved(given, h * db, h * dc)) for h in (-step, step)
            )
            if norm(after + before - 2 * here) <= STRAIGHT * max(
                norm(after - before), step * speed * self._size
            ):
                return (after - before) / (2 * step)
        return None

    def _solved(self, r: Array) -> Array | None:
        """Solve −R′·dv = r by restarted GMRES, for a change of size one. None if that stalls."""
        self._residual(self._v, self._given)
        dv, first, last = np.zeros(len(r)), float(norm(r)), np.inf
        while AIM * first < norm(r) < STALLED * last:
            last = float(norm(r))
            step = KrylovSpace(self._problem, r, 0.0, AIM * first).step(0.0)[0]
            dv, r = dv + step, r + self._problem.tangent(step)
        return dv if norm(r) <= ENOUGH * max(first, 1.0) else None
