"""Clarabel, called directly: on the dual of the standard form, or with squares as its objective."""

from collections.abc import Callable, Generator
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Matrix, turned
from cvxpy_tv.conic.cones.curved import LogDet
from cvxpy_tv.conic.effort import MILLISECOND, never
from cvxpy_tv.conic.form import SPARSE_ENTRY_BYTES, ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import (
    INFEASIBLE,
    OPTIMAL,
    SOLVER_ERROR,
    UNBOUNDED,
    SolverAnswer,
    inaccurate,
)
from cvxpy_tv.conic.silence import Silence, is_panic
from cvxpy_tv.conic.splitting.inequality_form import InequalityForm, RowSolution, complement
from cvxpy_tv.conic.splitting.least_squares import fast, lengths
from cvxpy_tv.conic.splitting.recognition import Recognition

from .export import ExportedForm
from .interior_point import RAY_ERROR

# The effort of Clarabel's iteration: its share of the call, and that for a row, for a matrix, for
# an entry of a matrix's dense block, for a dense flop, and for a product of two entries of A.
CLARABEL_CALL, CLARABEL_ROW, CLARABEL_MATRIX = 0.03 * MILLISECOND, 3500.0, 0.015 * MILLISECOND
CLARABEL_ENTRY, CLARABEL_FLOP, CLARABEL_PRODUCT = 1200.0, 1.2, 20.0
# Clarabel's primal problem is our dual, so these are swapped. Any other outcome is passed on as a
# solution, for the certificate to judge.
STATUSES = {
    "PrimalInfeasible": UNBOUNDED,
    "DualInfeasible": INFEASIBLE,
    "AlmostPrimalInfeasible": inaccurate(UNBOUNDED),
    "AlmostDualInfeasible": inaccurate(INFEASIBLE),
}


def _clarabel_sides(form: ScaledForm) -> list[float]:
    """Return the side of the dense block that Clarabel factors for each matrix."""
    orders = [2 * n if hermitian else n for n, hermitian in form.layout.blocks.psd]
    for cone in form.layout.blocks.curved:
        if isinstance(cone, LogDet):
            orders += [2 * cone.stack.width * cone.order] * cone.count
    return [n * (n + 1) / 2 for n in orders]


def clarabel_effort(form: ScaledForm) -> float:
    """Estimate the effort of one Clarabel iteration, which eliminates each block from the rows."""
    sides = _clarabel_sides(form)
    flops = sum(side**3 / 3 + side**2 * min(form.m, side) for side in sides)
    # It eliminates the columns of A first, or the rows, and is then left with the other side.
    rows, columns = form.line_lengths()
    products, left = min((columns @ columns, form.m), (rows @ rows, int(np.sum(columns > 1))))
    if not form.is_sparse:
        flops += (form.m if sides else left) ** 3 / 3 + 2 * sum(sides) * form.m**2
    blocks = sum(CLARABEL_MATRIX + CLARABEL_ENTRY * side**2 for side in sides)
    algebra = CLARABEL_FLOP * flops + CLARABEL_PRODUCT * products
    return float(CLARABEL_CALL + CLARABEL_ROW * (form.m + form.cones.size) + blocks + algebra)


def clarabel_memory(form: ScaledForm) -> float:
    """Estimate Clarabel's bytes: a sparse factor of its blocks, beside one like ours."""
    return SPARSE_ENTRY_BYTES * sum(side**2 for side in _clarabel_sides(form)) / 2 + form.memory


class Clarabel:
    """Clarabel on the snapshots of one form. While A stays, it only gets the new vectors.

    `iterations` are those of the last solve, and `effort` is that of each. It stops once it
    `is_late`.
    """

    def __init__(self, export: ExportedForm) -> None:
        self.export, self.iterations, self.effort = export, 0, clarabel_effort(export.form)
        self.is_late: Callable[[], bool] = never
        self._cones = export.blocks.free, export.blocks.soc
        self._last: tuple[Matrix, Any] | None = None

    def __call__(
        self,
        problem: Snapshot,
        accuracy: float,
        report: Callable[[float], None],
        refines: bool = True,
    ) -> SolverAnswer:
        """Solve to the accuracy, and `report` the error of the first iteration and of slow ones.

        Unless it `refines` its linear solves, it is faster and less sure to succeed.
        """
        export, b = self.export, self.export.b(problem)
        data = sp.csc_array((len(b), len(b))), -b, export.A(problem), export.map @ problem.c
        if (found := self._solved(data, accuracy, report, refines)) is None:
            return SolverAnswer(SOLVER_ERROR)
        status = STATUSES.get(str(found.status), OPTIMAL)
        return export.answer(status, np.array(found.z), np.array(found.x))

    def _solver(self, data: tuple, accuracy: float, refines: bool) -> Any:
        """Return Clarabel for the data (P, q, A, b)."""
        settings, export, (P, q, A, b) = clarabel.DefaultSettings(), self.export, data
        settings.verbose = settings.presolve_enable = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
        settings.tol_infeas_rel, settings.iterative_refinement_enable = RAY_ERROR, refines
        if self._last and self._last[0] is A and self._last[1].is_data_update_allowed():
            solver = self._last[1]
            solver.update(q=q, b=b, settings=settings, **({"P": P.data} if P.nnz else {}))
            return solver
        cones = [
            clarabel.ZeroConeT(self._cones[0]),
            clarabel.NonnegativeConeT(export.nonneg),
            *map(clarabel.SecondOrderConeT, self._cones[1]),
            *map(clarabel.PSDTriangleConeT, export.orders),
            *[clarabel.ExponentialConeT()] * export.exponentials,
            *map(clarabel.PowerConeT, export.exponents),
        ]
        self._last = A, clarabel.DefaultSolver(*data, cones, settings)
        return self._last[1]

    def _solved(
        self, data: tuple, accuracy: float, report: Callable[[float], None], refines: bool
    ) -> Any:
        """Return Clarabel's solution, or None after a panic."""
        raised: list[BaseException] = []
        is_slow = self.effort > MILLISECOND

        def stops() -> Generator[bool, Any, None]:
            # Ctrl-C arrives as the callback is entered, and would not pass through Clarabel.
            # Unlike a function, a generator is entered within its `try`.
            try:
                while True:
                    info = yield self.is_late()
                    if is_slow or info.iterations == 0:
                        silence.end()  # the report may draw a progress bar
                        report(max(info.res_primal, info.res_dual, info.gap_rel))
                        silence.begin()
            except (Exception, KeyboardInterrupt, SystemExit) as error:
                raised.append(error)
            yield True

        next(callback := stops())
        try:
            with Silence() as silence:
                solver = self._solver(data, accuracy, refines)
                solver.set_termination_callback(callback.send)
                solution = solver.solve()
        except BaseException as error:
            self._last = None
            if not is_panic(error):
                raise
            return None
        finally:
            callback.close()  # left to the garbage collector, it could swallow a Ctrl-C
        if raised:
            raise raised[0]
        self.iterations = solution.iterations
        return solution


class QuadraticClarabel(Clarabel):
    """Clarabel on the inequality form, with the squares in its objective and not as cones.

    Its variables are ξ without the epigraph variables of the squares, then one for each squared row
    that has several entries, and then the export's further ones. It gives no rays.
    """

    def __init__(self, export: ExportedForm) -> None:
        super().__init__(export)
        self._rows = rows = InequalityForm.of(export.form)
        found, blocks = Recognition(rows), rows.blocks
        self.squares = squares = found.squares()
        self._epigraphs, G = found.owner[squares.priced], found.data.G
        self._columns = complement(G.shape[1], self._epigraphs)
        self._is_long = lengths(G)[squares.rows] > 1
        # The export lists the second-order cones after its bounds.
        shift = blocks.linear - blocks.free - export.nonneg + rows.equations - blocks.free
        dropped = np.concatenate((squares.constant, squares.priced, squares.rows)) - shift
        listed = complement(export.map.shape[0], dropped, np.arange(blocks.free))
        of_cones = rows.mirrored((export.map[listed] @ rows.unpacking()).T, back=True).T
        self._map = sp.block_diag([sp.eye_array(rows.equations), of_cones[:, blocks.free :]], "csr")
        self._further = sp.vstack(
            [sp.csr_array((rows.equations, export.further.shape[1])), export.further[listed]]
        )
        self._cones = rows.equations + int(self._is_long.sum()), found.other_cone_sizes()
        self._G: Matrix = None

    def _arrange(self, G: Matrix) -> None:
        squares, long = self.squares, self._is_long
        self._G, self._gains = G, G[squares.priced][:, self._epigraphs].diagonal()
        G, count = G[:, self._columns], int(long.sum())
        own = [G[squares.rows[long]], -sp.eye_array(count), None]
        self._A = -sp.block_array([own, [self._map @ G, None, self._further]], format="csc")
        self._kept, self._of_priced, self._short = (
            fast(G),
            G[squares.priced],
            G[squares.rows[~long]],
        )
        self._squared = self._short**2
        self._P = sp.eye_array(self._A.shape[1], format="csc")

    def __call__(
        self,
        problem: Snapshot,
        accuracy: float,
        report: Callable[[float], None],
        refines: bool = True,
    ) -> SolverAnswer:
        data, squares, long = self._rows.apply(problem), self.squares, self._is_long
        if data.G is not self._G:
            self._arrange(data.G)
        y, h, more = np.zeros(len(data.h)), data.h[squares.rows], np.zeros(self._further.shape[1])
        with np.errstate(all="ignore"):
            y[squares.priced] = data.q[self._epigraphs] / self._gains
            weights = squares.weights(y, data.h)
        if not (np.isfinite(weights).all() and (weights > 0).all()):
            return SolverAnswer(SOLVER_ERROR)
        self._P.data = np.concatenate((turned(self._squared) @ weights[~long], weights[long], more))
        q = data.q[self._columns] - turned(self._of_priced) @ y[squares.priced]
        q += turned(self._short) @ (weights * h)[~long]
        q, b = np.concatenate((q, 0 * h[long], more)), np.append(h[long], self._map @ data.h)
        found = self._solved((self._P, q, self._A, b), accuracy, report, refines)
        if found is None or str(found.status) in STATUSES:
            return SolverAnswer(SOLVER_ERROR)
        xi, z, count = np.zeros(len(data.q)), np.array(found.z), int(long.sum())
        xi[self._columns] = kept = np.array(found.x)[: len(self._columns)]
        rest = self._kept @ kept + data.h
        y += turned(self._map) @ z[count:]
        y[squares.rows] = -weights * rest[squares.rows]
        y[squares.rows[long]] = z[:count]
        squares.complete(s := rest.copy(), y)
        xi[self._epigraphs] = (s - rest)[squares.priced] / self._gains
        return SolverAnswer(OPTIMAL, *self._rows.invert(problem, RowSolution(xi, s, y)))
