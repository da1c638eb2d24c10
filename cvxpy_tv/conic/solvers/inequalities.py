"""The interior-point method for the inequalities alone, with all other cones on their faces.

On cliques, the Schur matrix runs out of digits long before it shows which inequalities bind, and
Newton's method cannot sort out dozens of them by pivots. On the factor of a sparse block the system
stays well conditioned. So here only x·z = μ is kept for the inequalities, and μ goes to zero.

The same serves a prediction: a cone on its face neither shortens the steps nor loses digits.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cvxpy_tv.conic.arrays import Array, Matrix, consecutive
from cvxpy_tv.conic.cones import ConeProduct, Face, Linear, Partition
from cvxpy_tv.conic.cones.base import Chart, Split
from cvxpy_tv.conic.cones.matrix_rows import MatrixRows
from cvxpy_tv.conic.cones.sparse.cone import SparseFace
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.linalg.base import Assembly, Factorization, SaddleSystem
from cvxpy_tv.conic.linalg.quasidefinite import QUASIDEFINITE_SHIFT, Workspace

from .mehrotra import Direction, StepRule, System, predictor_corrector

# It gives up after this many factorizations.
MOST_ITERATIONS = 25
# A step aims at no less than a thousandth of the gap, so that the nonlinear equations keep up.
RULE = StepRule(boldest=0.9999, correctors=3, least_centring=1e-3, equal_lengths=True)
# From a prediction, the gap starts at this share of what its residuals can change the value by.
GAP_SHARE = 0.3
# Bordered by faces alone, M is nearly definite, and its factorization needs only this shift.
FACE_SHIFT = 1e-13
# At the start, no product x·z is left below this share of their mean.
LEAST_PRODUCT = 1e-2


class InequalityBarrier:
    """One run from a point near the optimum, whose partition makes no claim about ranks.

    A sparse block only loses rank here. Newton's method, which follows, raises it if need be.
    """

    def __init__(
        self,
        problem: Snapshot,
        partition: Partition,
        point: Array,
        workspace: Workspace | None = None,
    ) -> None:
        cones, self.problem, self.iterations = problem.cones, problem, 0
        assert isinstance(cones.cones[0], Linear)
        self._workspace = workspace or Workspace()
        self._workspace.shift = QUASIDEFINITE_SHIFT if cones.free else FACE_SHIFT
        self._free_columns = (
            problem.A[:, : cones.free] if cones.free else np.zeros((partition.m, 0))
        )
        self.linear, self.y = cones.cones[0], point[: partition.m]
        (face, own, at), *others = partition.pieces
        self.x, self.z = face.x(point[own]), self._slack()[at] * self.linear.signed
        self.faces = [Split(face, point[own], self._slack()[at]) for face, own, at in others]

    @staticmethod
    def suits(form: ScaledForm) -> bool:
        """Tell whether the form is sparse, and has inequalities beside cones of a steady face."""
        blocks = form.layout.blocks
        is_steady = bool(form.layout.sparse) or bool(blocks.soc) and not blocks.psd
        return form.is_sparse and blocks.nonneg > 0 and is_steady

    @property
    def _effort(self) -> float:
        """The effort of the next iteration."""
        form = self.problem.form
        return form.face_effort(self._joined()[0]) if form.layout.sparse else form.effort

    def points(
        self, gaps: list[float], is_predicted: bool, budget: Budget
    ) -> Iterator[tuple[Partition, Array]]:
        """Yield the point each time it has met the next of the relative gaps, within an effort."""
        with suppress(np.linalg.LinAlgError):
            with np.errstate(all="ignore"):
                self._enter(is_predicted)
            for wanted in gaps:
                before = self.iterations
                while not (gap := self._gap()) <= wanted or self.iterations == before:
                    effort = self._effort
                    if self.iterations == MOST_ITERATIONS or effort > budget.left or np.isnan(gap):
                        return
                    budget.work.add_factorizations(1, effort)
                    with np.errstate(all="ignore"):
                        if not self._step():
                            return
                yield self._joined()

    def _joined(self) -> tuple[Partition, Array]:
        pieces: list[tuple[Face, Array]] = [(split.face, split.part) for split in self.faces]
        return self.problem.cones.joined(self.y, [self.linear.whole(self.x), *pieces])

    def _slack(self) -> Array:
        return self.problem.c - self.problem.adjoint(self.y)

    def _gap(self) -> float:
        return float(self.x @ self.z / (1 + abs(self.problem.b @ self.y)))

    def _enter(self, is_predicted: bool) -> None:
        """Move the inequalities inside their cone, and give each other cone a face."""
        x, z, signed = self.x, self.z, self.linear.signed
        if is_predicted:
            x, z = self.linear.complementary(x, z)
            partition, point = self._joined()
            excess = self.problem.A @ partition.supported(point) - self.problem.b
            error = np.abs(excess) @ np.abs(self.y) + np.abs(self.z - z) @ np.abs(x)
            mu = float(GAP_SHARE * error / self.linear.degree)
        else:
            mu = LEAST_PRODUCT * np.abs(x * z)[signed].mean()
        mu = max(mu, float(np.finfo(float).eps * (1 + abs(self.problem.b @ self.y)) / len(x)))
        is_low = signed & ((x * z < mu) | (x <= 0))
        centred = self.linear.centred(x, z, mu)[0]
        self.x, self.z = np.where(is_low, centred, x), np.where(is_low, mu / centred, z)
        self.faces = [resplit(split) for split in self.faces]

    def _step(self) -> bool:
        """Take one step; return False if no face is found."""
        self.iterations += 1
        if (factored := self._factored()) is None:
            return False
        (charts, system), interior = factored, ConeProduct([self.linear])
        metric = interior.metric(self.x, self.z)
        direction, length, _ = predictor_corrector(
            interior, metric, self.x, self.z, system, lambda mu, centring: system, RULE
        )
        blocking = [overshoot(*pair) for pair in zip(charts, direction.within, strict=True)]
        self._move(charts, direction, min(length, 1 / max(*blocking, 1.0)), blocking)
        return True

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

    def _factored(self) -> tuple[list[Chart], System] | None:
        """Factor the Newton system. Return the charts, and the direction for any dx + H·dz."""
        problem, linear, z = self.problem, self.linear, self._slack()
        cones, m, M = problem.cones, problem.form.m, problem.form.assembly(self._workspace)
        own, *places = cones.slices
        own_rows, *other_rows = problem.rows
        assert isinstance(own_rows, MatrixRows)
        own_rows.add_gram(M, weights := self.x * linear.inverse(self.z))
        charts = []
        for k, (rows, at) in enumerate(zip(other_rows, places, strict=True)):
            split = self.faces[k]
            if (chart := split.face.chart(split.part, split.guide, rows, M)) is None:
                split = self.faces[k] = resplit(Split(split.face, split.part, z[at]))
                if (chart := split.face.chart(split.part, split.guide, rows, M)) is None:
                    return None
            charts.append(chart)
        saddle = self._system(M, [self._free_columns, *(chart.N for chart in charts)])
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
            parts = [chart.complete(1, w[at], s).copy() for chart, at, s in pieces]
            return Direction(dx, solution[:m], dz, parts, within)

        return charts, direction_for

    def _system(self, M: Assembly, columns: list[Matrix]) -> Factorization | SaddleSystem:
        """Factor M with its border. Only the factor of a sparse block needs pivots."""
        if self.problem.form.layout.sparse:
            return M.saddle(columns)
        return M.interior(*columns)


def overshoot(chart: Chart, s: Array) -> float:
    """Return how many times over a step within a sparse block's face takes an eigenvalue to zero.

    A small block may step out of its face, since it is cheap to give it a new one.
    """
    is_sparse = isinstance(chart.face, SparseFace)
    return -chart.primal_spectrum(s).min(initial=0.0) if is_sparse else 0.0


def resplit(split: Split) -> Split:
    """Give a part the face that it shows against the slack, which is the split's guide."""
    face, part, z = split.face, split.part, split.guide
    found = face.resplit(part, z, sticky=False)
    if isinstance(face, SparseFace) and found.face.ranks[0] > face.rank:
        return face.held(part, z)
    return found
