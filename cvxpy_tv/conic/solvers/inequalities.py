"""The interior-point method for the inequalities alone, with all other cones on their faces.

On cliques, the Schur matrix runs out of digits long before it shows which inequalities bind, and
Newton's method cannot sort out dozens of them by pivots. On the factor of a sparse block the system
stays well conditioned. So here only x·z = μ is kept for the inequalities, and μ goes to zero.
Beside a sparse block, every other cone counts as an inequality.

The same serves a prediction: a cone on its face neither shortens the steps nor loses digits.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.cones import ConeProduct, Linear, Partition
from cvxpy_tv.conic.cones.base import Chart, Split
from cvxpy_tv.conic.cones.product import ProductMetric
from cvxpy_tv.conic.cones.sparse.cone import SparseFace
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.face_effort import face_effort
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.linalg.quasidefinite import QUASIDEFINITE_SHIFT, Workspace

from .descent import BLOCKED_STEP
from .mehrotra import Direction, StepRule, System, predictor_corrector

# It gives up after this many factorizations.
MOST_ITERATIONS = 40
# A step aims at no less than a thousandth of the gap, so that the nonlinear equations keep up.
RULE = StepRule(boldest=0.9999, correctors=3, least_centring=1e-3, equal_lengths=True)
# From a prediction, the gap starts at this share of what its residuals can change the value by.
GAP_SHARE = 0.3
# A run that ends within this factor of the wanted gap leaves a point that is worth polishing.
NEAR = 100.0
# Below this gap a cone shows its face. It is put there if the path inside runs out of digits.
CLEAR_GAP = 1e-7
# Bordered by faces alone, M is nearly definite, and its factorization needs only this shift.
FACE_SHIFT = 1e-13


class InequalityBarrier:
    """One run from a point near the optimum, whose partition makes no claim about ranks.

    A sparse block loses rank where that blocks a step, and gains rank only once the gap is closed.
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
        sparse = len(problem.form.layout.sparse)
        self._take(partition, point, len(cones.cones) - sparse if sparse else 1)

    def _take(self, partition: Partition, point: Array, count: int) -> None:
        """Keep so many of the first cones interior, and the others on faces."""
        self.interior, self.y = ConeProduct(self.problem.cones.cones[:count]), point[: partition.m]
        self.x = np.concatenate([face.x(point[own]) for face, own, _ in partition.pieces[:count]])
        self.z = self._slack()[: len(self.x)] * self.interior.signed
        self._on_faces, others = slice(count, None), partition.pieces[count:]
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
        return face_effort(form, self._joined()[0]) if form.layout.sparse else form.effort

    def points(
        self, gaps: list[float], is_predicted: bool, budget: Budget
    ) -> Iterator[tuple[Partition, Array]]:
        """Yield the point each time it has met the next of the relative gaps, or where it ends.

        That comes before a rise of rank, since Z may be negative by less than the tolerance.
        """
        with suppress(np.linalg.LinAlgError):
            self._enter(is_predicted)
            for wanted in gaps:
                while has_arrived := self._descend(wanted, budget):
                    yield self._joined()
                    if not self._raise_ranks():
                        break
                if not has_arrived:
                    if (self.iterations and self._gap() <= NEAR * wanted) or budget.work.is_late():
                        yield self._joined()
                    return

    @np.errstate(all="ignore")
    def _descend(self, wanted: float, budget: Budget) -> bool:
        """Take one step or more, and tell whether they have reached the gap."""
        while self.iterations < MOST_ITERATIONS and (effort := self._effort) <= budget.left:
            self._workspace.pivoting = 0.0
            length = self._step(wanted)
            budget.work.add_factorizations(1, effort + self._workspace.pivoting)
            if length is None or np.isnan(gap := self._gap()):
                return False
            if gap <= wanted or budget.work.is_late():
                return gap <= wanted
            if length < BLOCKED_STEP:
                if gap <= CLEAR_GAP and len(self.interior.cones) > 1:
                    self._take(*self._joined(), 1)
                    self._enter(is_predicted=False)
                elif not self._retreat() and gap <= NEAR * wanted:
                    return False
        return False

    @np.errstate(all="ignore")
    def _raise_ranks(self) -> bool:
        """Give a sparse block the modes in which Z is negative, and tell whether there are any."""
        splits, places = list(self.faces), self.problem.cones.slices[self._on_faces]
        for k, (old, at) in enumerate(zip(splits, places, strict=True)):
            if isinstance(old.face, SparseFace):
                new = old.face.resplit(old.part, self._slack()[at], sticky=False)
                splits[k] = new if new.face.ranks[0] > old.face.rank else old
        if all(new is old for new, old in zip(splits, self.faces, strict=True)):
            return False
        self.faces = splits
        self._retreat()
        return True

    def _retreat(self) -> bool:
        """Go back up the central path if the residuals ask for a larger gap, and tell if so."""
        gap = GAP_SHARE * self._error(self.x, self.z)
        if is_larger := bool(gap > self.x @ self.z):
            self._centre(self.x, self.z, gap)
        return is_larger

    def _joined(self) -> tuple[Partition, Array]:
        pieces = [cone.whole(self.x[at]) for cone, at in self.interior.pieces]
        pieces += [(split.face, split.part) for split in self.faces]
        return self.problem.cones.joined(self.y, pieces)

    def _slack(self) -> Array:
        return self.problem.c - self.problem.adjoint(self.y)

    def _gap(self) -> float:
        return float(self.x @ self.z / (1 + abs(self.problem.b @ self.y)))

    @np.errstate(all="ignore")
    def _enter(self, is_predicted: bool) -> None:
        """Move the inequalities inside their cone, and give each other cone a face."""
        x, z = self.interior.complementary(self.x, self.z) if is_predicted else (self.x, self.z)
        self._centre(x, z, GAP_SHARE * self._error(x, z) if is_predicted else float(abs(x @ z)))
        self.faces = [resplit(split) for split in self.faces]

    def _error(self, x: Array, z: Array) -> float:
        """Return what the residuals can change the value by, with this interior pair."""
        partition, point = self._joined()
        excess = self.problem.A @ partition.supported(point) - self.problem.b
        missed = (self._slack()[: len(z)] - z) * self.interior.signed
        return float(np.abs(excess) @ np.abs(self.y) + np.abs(missed) @ np.abs(x))

    def _centre(self, x: Array, z: Array, gap: float) -> None:
        gap = max(gap, float(np.finfo(float).eps * (1 + abs(self.problem.b @ self.y))))
        self.x, self.z = self.interior.centred(x, z, gap / self.interior.degree)

    def _step(self, wanted: float) -> float | None:
        """Take one step, and return the length that the inequalities allow; None without a face."""
        self.iterations += 1
        try:
            metric = self.interior.metric(self.x, self.z)
        except np.linalg.LinAlgError:
            return 0.0
        if (factored := self._factored(metric)) is None:
            return None
        charts, system = factored
        # A gap far below the wanted one would leave no room to remove the other residuals.
        least = np.clip(wanted / 2 / self._gap(), RULE.least_centring, 1)
        rule = replace(RULE, least_centring=float(least))
        direction, length, _ = predictor_corrector(
            self.interior, metric, self.x, self.z, system, lambda mu, centring: system, rule
        )
        blocking = [overshoots(*pair) for pair in zip(charts, direction.within, strict=True)]
        most = np.concatenate(blocking).max(initial=1.0)
        self._move(charts, direction, min(length, 1 / most), blocking)
        return length

    def _move(
        self, charts: list[Chart], direction: Direction, length: float, blocking: list[Array]
    ) -> None:
        """Go along a direction. A face whose boundary ends the step changes."""
        self.x, self.z = self.x + length * direction.dx, self.z + length * direction.dz
        self.y = self.y + length * direction.dy
        z, places = self._slack(), self.problem.cones.slices[self._on_faces]
        self.faces = []
        for chart, change, at, factors in zip(
            charts, direction.parts, places, blocking, strict=True
        ):
            moved = Split(chart.face, chart.part + length * change, z[at])
            if count := int(np.sum(BLOCKED_STEP * factors > 1)):
                moved = narrowed(moved, count)
            elif length >= 1 / factors.max(initial=1e-300):
                moved = resplit(moved)
            self.faces.append(moved)

    def _factored(self, metric: ProductMetric) -> tuple[list[Chart], System] | None:
        """Factor the Newton system. Return the charts, and the direction for any dx + H·dz."""
        problem, interior, z = self.problem, self.interior, self._slack()
        cones, m, M = problem.cones, problem.form.m, problem.form.assembly(self._workspace)
        own, places = slice(len(self.x)), cones.slices[self._on_faces]
        metric.add_schur(M, problem.rows[: len(interior.cones)])
        charts = []
        for k, (rows, at) in enumerate(zip(problem.rows[self._on_faces], places, strict=True)):
            split = self.faces[k]
            if (chart := split.face.chart(split.part, split.guide, rows, M)) is None:
                split = self.faces[k] = resplit(Split(split.face, split.part, z[at]))
                if (chart := split.face.chart(split.part, split.guide, rows, M)) is None:
                    return None
            charts.append(chart)
        saddle = M.interior(self._free_columns, *(chart.N for chart in charts))
        spans = consecutive([chart.N.shape[1] for chart in charts], m + interior.free)
        x = np.concatenate(
            [self.x[interior.support], *(chart.face.supported(chart.part) for chart in charts)]
        )
        missed = z[own] - self.z
        drift = metric.apply(missed)

        def direction_for(aim: Array) -> Direction:
            for chart, at in zip(charts, places, strict=True):
                chart.begin(1, z[None, at])
            known, sides = zip(*(chart.predict(1, None) for chart in charts), strict=True)
            q = problem.b - problem.A @ (
                x + np.concatenate([(aim - drift)[interior.support], *known])
            )
            solution = saddle.solve(np.concatenate([q, missed[: interior.free], *sides]))
            w = problem.At @ solution[:m]
            dz = (missed - interior.embedded(w[: interior.support_size])) * interior.signed
            dx = aim - metric.apply(dz)
            dx[: interior.free] = solution[m : m + interior.free]
            within = [solution[span] for span in spans]
            pieces = zip(charts, cones.supports[self._on_faces], within, strict=True)
            parts = [chart.complete(1, w[at], s).copy() for chart, at, s in pieces]
            return Direction(dx, solution[:m], dz, parts, within)

        return charts, direction_for


def overshoots(chart: Chart, s: Array) -> Array:
    """Return how many times over a step takes each eigenvalue of a sparse block to zero.

    A small block may step out of its face, since it is cheap to give it a new one.
    """
    return -chart.primal_spectrum(s) if isinstance(chart.face, SparseFace) else np.zeros(0)


def narrowed(split: Split, count: int) -> Split:
    """Drop the lowest eigenvalues of a sparse block, as many as have blocked a step.

    Cliques leave dozens of needless ones, and a wide factor is too dear to drop them one by one.
    """
    assert isinstance(split.face, SparseFace)
    values, U = split.face.eigenpairs(split.part)
    kept = np.argsort(-values)[:-count]
    face, part = split.face.cone.of_eigenpairs(values[kept], U[:, kept])
    return resplit(Split(face, part, split.guide))


def resplit(split: Split) -> Split:
    """Give a part the face that it shows against the slack, which is the split's guide."""
    face, part, z = split.face, split.part, split.guide
    found = face.resplit(part, z, sticky=False)
    if isinstance(face, SparseFace) and found.face.ranks[0] > face.rank:
        return face.held(part, z)
    return found
