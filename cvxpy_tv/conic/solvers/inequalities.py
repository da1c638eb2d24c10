"""The interior-point method for the inequalities alone, with all other cones on their faces.

On cliques, the Schur matrix runs out of digits long before it shows which inequalities bind, and
Newton's method cannot sort out dozens of them by pivots. On the factor of a sparse block the system
stays well conditioned. So here only x·z = μ is kept for the inequalities, and μ goes to zero.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.cones import Face, Linear, OffFace, Partition
from cvxpy_tv.conic.cones.base import Chart, Split
from cvxpy_tv.conic.cones.linear import MatrixRows
from cvxpy_tv.conic.cones.sparse.cone import SparseFace
from cvxpy_tv.conic.form import Snapshot

# It gives up after this many factorizations, and ends at this relative gap.
MOST_ITERATIONS, FINAL_GAP = 25, 1e-10
# A step aims at no less than this share of the gap, so that the nonlinear equations keep up.
LEAST_CENTRING = 0.02
# A step goes between these shares of the way to the boundary, by the length of its predictor.
TIMID_STEP, BOLD_STEP = 0.9, 0.99
# An eigenvalue of a sparse block that a step would take this many times over is dropped at once.
SPURIOUS = 10.0
# At the start, no product x·z is left below this share of their mean.
LEAST_PRODUCT = 1e-2


@dataclass(frozen=True)
class Direction:
    """A direction changes y, the linear x and z, and each other face: its part, and within it."""

    dy: Array
    dx: Array
    dz: Array
    parts: list[Array]
    within: list[Array]


class InequalityBarrier:
    """This is one run from a point near the optimum, whose partition makes no claim about ranks.

    A sparse block only loses rank here. Newton's method, which follows, raises it if need be.
    """

    def __init__(
        self, problem: Snapshot, partition: Partition, point: Array, report: Callable[[float], None]
    ) -> None:
        cones, self.problem, self.report, self.iterations = problem.cones, problem, report, 0
        assert isinstance(cones.cones[0], Linear)
        self.linear, self.y = cones.cones[0], point[: partition.m]
        (face, own, at), *others = partition.pieces
        self.x, self.z = face.x(point[own]), self._slack()[at] * self.linear.signed
        self.faces = [Split(face, point[own], self._slack()[at]) for face, own, at in others]

    @staticmethod
    def suits(problem: Snapshot) -> bool:
        layout = problem.form.layout
        return bool(layout.sparse and layout.blocks.nonneg)

    @property
    def partition(self) -> Partition:
        return self._joined()[0]

    def solved(self, least_mu: float = 0.0) -> tuple[Partition, Array] | None:
        """Return a point at which it is clear which inequalities bind, or None."""
        try:
            with np.errstate(all="ignore"):
                self._enter(least_mu)
                while not (gap := self._gap()) <= FINAL_GAP:
                    if self.iterations == MOST_ITERATIONS or not np.isfinite(gap):
                        return None
                    self.report(gap)
                    self._step()
        except (OffFace, np.linalg.LinAlgError):
            return None
        return self._joined()

    def _joined(self) -> tuple[Partition, Array]:
        pieces: list[tuple[Face, Array]] = [(split.face, split.part) for split in self.faces]
        return self.problem.cones.joined(self.y, [self.linear.whole(self.x), *pieces])

    def _slack(self) -> Array:
        return self.problem.c - self.problem.adjoint(self.y)

    def _gap(self) -> float:
        return float(self.x @ self.z / (1 + abs(self.problem.b @ self.y)))

    def _enter(self, least_mu: float) -> None:
        """Move the inequalities inside their cone, and give each other cone a face."""
        x, z, signed = self.x, self.z, self.linear.signed
        mu = max(LEAST_PRODUCT * np.abs(x * z)[signed].mean(), least_mu, np.finfo(float).tiny)
        is_low = signed & ((x * z < mu) | (x <= 0))
        centred = self.linear.centred(x, z, mu)[0]
        self.x, self.z = np.where(is_low, centred, x), np.where(is_low, mu / centred, z)
        self.faces = [resplit(split) for split in self.faces]

    def _step(self) -> None:
        """Take one predictor-corrector step, or drop an eigenvalue that is in its way."""
        self.iterations += 1
        x, z, inverse = self.x, self.z, self.linear.inverse(self.z)
        charts, direction_for = self._factored()
        aim = -x * self.linear.signed
        first = direction_for(aim)
        reach = self._reach(first, 1.0)
        left = (x + reach * first.dx) @ (z + reach * first.dz) / (x @ z)
        centring = max(min(left, 1.0) ** max(1.0, 3 * reach**2), LEAST_CENTRING)
        mu = centring * (x @ z) / self.linear.degree
        direction = direction_for(aim + (mu - first.dx * first.dz) * inverse)
        pairs = zip(charts, direction.within, strict=True)
        blocking = [-chart.primal_spectrum(s).min(initial=0.0) for chart, s in pairs]
        if not self._dropped(blocking):
            share = TIMID_STEP + (BOLD_STEP - TIMID_STEP) * reach
            length = min(share * self._reach(direction, 1 / share), 1 / max(*blocking, 1.0))
            self._move(charts, direction, length, blocking)

    def _reach(self, direction: Direction, limit: float) -> float:
        ruler = self.linear.ruler
        return min(
            ruler(self.x)(direction.dx, limit, False), ruler(self.z)(direction.dz, limit, False)
        )

    def _dropped(self, blocking: list[float]) -> bool:
        """Drop the least eigenvalue of each sparse block that is far in the way, if any is."""
        before = self.faces
        self.faces = [
            Split(*split.face.narrowed(split.part), split.guide)
            if isinstance(split.face, SparseFace) and factor > SPURIOUS
            else split
            for split, factor in zip(before, blocking, strict=True)
        ]
        return any(old is not new for old, new in zip(before, self.faces, strict=True))

    def _move(
        self, charts: list[Chart], direction: Direction, length: float, blocking: list[float]
    ) -> None:
        """Go along a direction. A face whose boundary ends the step changes."""
        self.x, self.z = self.x + length * direction.dx, self.z + length * direction.dz
        self.y = self.y + length * direction.dy
        z, places = self._slack(), self.problem.cones.slices[1:]
        self.faces = []
        for chart, change, at, factor in zip(
            charts, direction.parts, places, blocking, strict=True
        ):
            moved = Split(chart.face, chart.part + length * change, z[at])
            self.faces.append(resplit(moved) if length >= 1 / max(factor, 1e-300) else moved)

    def _factored(self) -> tuple[list[Chart], Callable[[Array], Direction]]:
        """Factor the Newton system. Return the charts, and the direction for any dx + H·dz."""
        problem, linear, z = self.problem, self.linear, self._slack()
        cones, m, M = problem.cones, problem.form.m, problem.form.assembly()
        own, *places = cones.slices
        own_rows, *other_rows = problem.rows
        assert isinstance(own_rows, MatrixRows)
        own_rows.add_gram(M, weights := self.x * linear.inverse(self.z))
        charts = []
        for k, (rows, at) in enumerate(zip(other_rows, places, strict=True)):
            split = self.faces[k]
            try:
                charts.append(split.face.chart(split.part, split.guide, rows, M))
            except OffFace:
                split = self.faces[k] = resplit(Split(split.face, split.part, z[at]))
                charts.append(split.face.chart(split.part, split.guide, rows, M))
        saddle = M.saddle([own_rows.A[:, : linear.free], *(chart.N for chart in charts)])
        spans = consecutive([chart.N.shape[1] for chart in charts], m + linear.free)
        x = np.concatenate([self.x, *(chart.face.supported(chart.part) for chart in charts)])
        missed = z[own] - self.z

        def direction_for(aim: Array) -> Direction:
            for chart, at in zip(charts, places, strict=True):
                chart.begin(1, z[None, at])
            known, sides = zip(*(chart.predict(1, None) for chart in charts), strict=True)
            q = problem.b - problem.A @ (x + np.concatenate([aim - weights * missed, *known]))
            solution = saddle.solve(np.concatenate([q, missed[: linear.free], *sides]))
            w = problem.At @ solution[:m]
            dz = (missed - w[own]) * linear.signed
            dx = aim - weights * dz
            dx[: linear.free] = solution[m : m + linear.free]
            within = [solution[span] for span in spans]
            pieces = zip(charts, cones.supports[1:], within, strict=True)
            parts = [chart.complete(1, w[at], s) for chart, at, s in pieces]
            return Direction(solution[:m], dx, dz, parts, within)

        return charts, direction_for


def resplit(split: Split) -> Split:
    """Give a part the face that it shows against the slack, which is the split's guide."""
    face, part, z = split.face, split.part, split.guide
    found = face.resplit(part, z, sticky=False)
    if isinstance(face, SparseFace) and found.face.ranks[0] > face.rank:
        return face.held(part, z)
    return found
