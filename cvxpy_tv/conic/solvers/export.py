"""The standard form as outside solvers take it, and Clarabel called directly.

They get the dual problem, max bᵀy with C − A*(y) in the cone, whose multiplier is X. Hermitian
blocks go through the real embedding [Re −Im; Im Re], and curved ones through their mirror.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.curved import LogDet, Power
from cvxpy_tv.conic.effort import MILLISECOND
from cvxpy_tv.conic.form import SPARSE_ENTRY_BYTES, ScaledForm, Snapshot
from cvxpy_tv.conic.layout import Layout
from cvxpy_tv.conic.outcome import (
    INFEASIBLE,
    OPTIMAL,
    SOLVER_ERROR,
    UNBOUNDED,
    SolverAnswer,
    inaccurate,
    kind,
)
from cvxpy_tv.conic.silence import Silence, is_panic

from .determinants import doubled, further_variables, real_entries
from .interior_point import RAY_ERROR

# The kinds of cones, in the order that SCS asks for.
KINDS = ("linear", "soc", "psd", "exp", "power")
# The effort of Clarabel's iteration: its share of the call, and that for a flop and for an entry.
CLARABEL_CALL, CLARABEL_FLOP, CLARABEL_ENTRY = 0.03 * MILLISECOND, 3.0, 2500.0


class ExportedForm:
    """The translation between the flat vector and the cone vector of an outside solver.

    `map` takes the flat vector to the solver's, and its transpose takes the multiplier back. The
    solver's cones come in the order: zero, `nonneg`, second-order, the matrices of the `orders`,
    `exponentials`, and power cones with the `exponents`. Its variables are y, and further ones for
    each log-determinant.

    Matrices are listed in full, or with `packed` as the svec of their upper triangle: by columns,
    as Clarabel wants it, or `by_rows`, as SCS does.
    """

    def __init__(self, form: ScaledForm, packed: bool, by_rows: bool = False) -> None:
        self.form, self._packed, self._by_rows = form, packed, by_rows
        layout = form.layout
        self.blocks = blocks = layout.blocks
        self.nonneg, self.exponentials = blocks.nonneg, 0
        self.orders: list[int] = []
        self.exponents: list[float] = []
        self._rows: dict[str, list[sp.csr_array]] = {kind: [] for kind in KINDS}
        determinants = [cone for cone in blocks.curved if isinstance(cone, LogDet)]
        self._width = layout.size + sum(c.count * further_variables(c) for c in determinants)
        self._rows["linear"].append(self._picking(np.arange(blocks.linear)))
        self._rows["soc"].append(self._picking(blocks.linear + np.arange(sum(blocks.soc))))
        self._add_matrices()
        self._add_curved()
        whole = sp.vstack([rows for kind in KINDS for rows in self._rows[kind]], format="csr")
        self.map, self._further = whole[:, : layout.size], whole[:, layout.size :]
        self._back = self.map.T.tocsr()
        self._entries = layout.entries
        if self.blocks.patterns:  # the solver's X has all entries
            self._entries = Layout(replace(self.blocks, patterns={}), layout.groups).entries
        self._constant: sp.csc_array | None = None

    def _picking(self, columns: Array, values: Array | None = None) -> sp.csr_array:
        """Return the rows that each take one entry of the flat vector or a further variable."""
        values, starts = np.ones(len(columns)) if values is None else values, len(columns) + 1
        return sp.csr_array((values, columns, np.arange(starts)), (len(columns), self._width))

    def _listed(self, n: int) -> tuple[Array, Array]:
        """Take note of a matrix; return the entries that the solver lists, and their weights."""
        self.orders.append(n)
        if not self._packed:
            return np.arange(n * n), np.ones(n * n)
        i, j = np.triu_indices(n) if self._by_rows else np.tril_indices(n)[::-1]
        return i * n + j, np.where(i == j, 1, np.sqrt(2))

    def _add_matrices(self) -> None:
        layout, columns, values = self.form.layout, [np.zeros(0, int)], [np.zeros(0)]
        for group, span in zip(layout.groups, layout.spans, strict=True):
            stride = self.blocks.psd[group[0]][0]
            starts = range(span.start, span.stop, (span.stop - span.start) // len(group))
            for member, start in zip(group, starts, strict=True):
                place, sign = real_entries(*self.blocks.psd[member], stride)
                listed, weights = self._listed(len(place))
                columns.append(start + place.ravel()[listed])
                values.append(sign.ravel()[listed] * weights)
        self._rows["psd"].append(self._picking(np.concatenate(columns), np.concatenate(values)))

    def _add_curved(self) -> None:
        start, next_variable = self.blocks.linear + sum(self.blocks.soc), self.form.layout.size
        for cone in self.blocks.curved:
            T = cone.mirror_tensor()
            rows = T.moved(col=T.col + start).at(np.ones(1), (cone.size, self._width))
            start += cone.size
            if isinstance(cone, LogDet):
                for first in cone.starts:
                    own = next_variable + np.arange(further_variables(cone))
                    next_variable += len(own)
                    self._add_determinant(cone, rows[first : first + cone.width], own)
            elif isinstance(cone, Power):
                self._rows["power"].append(rows)
                self.exponents += cone.alpha.tolist()
            else:
                self._rows["exp"].append(rows)
                self.exponentials += cone.count

    def _add_determinant(self, cone: LogDet, entries: sp.csr_array, variables: Array) -> None:
        found = doubled(cone, entries, self._picking(variables))
        order = found.exponentials.shape[0] // 3
        listed, weights = self._listed(2 * order)
        self._rows["psd"].append(sp.csr_array(sp.diags_array(weights) @ found.matrix[listed]))
        self._rows["exp"].append(found.exponentials)
        self._rows["linear"].append(found.bound)
        self.nonneg, self.exponentials = self.nonneg + 1, self.exponentials + order

    def A(self, problem: Snapshot) -> sp.csc_array:
        """Return the solver's constraint matrix, the mapped A*; it is cached if A is constant."""
        A = self._constant
        if A is None:
            A = (self.map @ self.form.explicit(problem).T).tocsc()
            if self._further.shape[1]:
                A = sp.hstack([A, -self._further], format="csc")
            self._constant = None if self.form.moving else A
        return A

    def b(self, problem: Snapshot) -> Array:
        """Return what the solver maximises."""
        return np.concatenate((problem.b, np.zeros(self._further.shape[1])))

    def x(self, multiplier: Array) -> Array:
        """Return the flat x for the solver's multiplier."""
        entries = self._entries
        return entries.unpack(entries.pack(self._back @ multiplier), self.form.layout.size)

    def multiplier(self, x: Array) -> Array:
        """Return the solver's multiplier for a flat x of a form without log-determinants."""
        return self.map @ (self._shares @ x)

    @cached_property
    def _shares(self) -> sp.csr_array:
        """The inverse of mapᵀ·map on x. The real embedding holds each entry twice."""
        layout, start = self.form.layout, self.blocks.linear + sum(self.blocks.soc)
        pieces = [sp.eye_array(start)]
        for cone in self.blocks.curved:
            back = cone.mirror_tensor(back=True).at(np.ones(1), (cone.size, cone.size))
            pieces.append(back @ back)
        for group, span in zip(layout.groups, layout.spans, strict=True):
            share = 0.5 if self.blocks.psd[group[0]][1] else 1.0
            pieces.append(share * sp.eye_array(span.stop - span.start))
        return sp.block_diag(pieces, format="csr")

    def answer(self, status: str, multiplier: Array, y: Array) -> SolverAnswer:
        """Return a solver's vectors as an answer. Beside a ray, the other one means nothing."""
        y = y[: self.form.m]
        if kind(status) == INFEASIBLE:
            return SolverAnswer(status, np.zeros(self.form.layout.size), y)
        if kind(status) == UNBOUNDED:
            y = np.zeros(len(y))
        return SolverAnswer(status, self.x(multiplier), y)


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
    flops += 0.0 if form.is_sparse else form.m**3 / 3
    entries = sum(side**2 for side in sides) + form.entry_count + form.m + form.cones.size
    return CLARABEL_CALL + CLARABEL_FLOP * flops + CLARABEL_ENTRY * entries


def clarabel_memory(form: ScaledForm) -> float:
    """Estimate Clarabel's bytes: a sparse factor of its blocks, beside one like ours."""
    return SPARSE_ENTRY_BYTES * sum(side**2 for side in _clarabel_sides(form)) / 2 + form.memory


class Clarabel:
    """Clarabel on the snapshots of one form, without CVXPY in between.

    Clarabel's primal problem is our dual, so `STATUSES` swaps infeasible and unbounded. Any other
    outcome is passed on as a candidate, for the certificate to judge.
    """

    STATUSES = {
        "PrimalInfeasible": UNBOUNDED,
        "DualInfeasible": INFEASIBLE,
        "AlmostPrimalInfeasible": inaccurate(UNBOUNDED),
        "AlmostDualInfeasible": inaccurate(INFEASIBLE),
    }

    def __init__(self, form: ScaledForm) -> None:
        self.export = ExportedForm(form, packed=True)
        self.iterations = 0  # of the last solve

    def __call__(
        self, problem: Snapshot, accuracy: float, report: Callable[[float], None]
    ) -> SolverAnswer:
        """Solve to the accuracy, and `report` the error of the first iteration and of slow ones."""
        export, blocks = self.export, self.export.blocks
        cones = [
            clarabel.ZeroConeT(blocks.free),
            clarabel.NonnegativeConeT(export.nonneg),
            *map(clarabel.SecondOrderConeT, blocks.soc),
            *map(clarabel.PSDTriangleConeT, export.orders),
            *[clarabel.ExponentialConeT()] * export.exponentials,
            *map(clarabel.PowerConeT, export.exponents),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
        settings.tol_infeas_rel = RAY_ERROR
        b = export.b(problem)
        data = sp.csc_array((len(b), len(b))), -b, export.A(problem), export.map @ problem.c
        raised: list[BaseException] = []
        is_slow = clarabel_effort(problem.form) > MILLISECOND

        def stops() -> Generator[bool, Any, None]:
            # Ctrl-C arrives as the callback is entered, and would not pass through Clarabel.
            # Unlike a function, a generator is entered within its `try`.
            try:
                while True:
                    info = yield False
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
                solver = clarabel.DefaultSolver(*data, cones, settings)
                solver.set_termination_callback(callback.send)
                solution = solver.solve()
        except BaseException as error:
            if not is_panic(error):
                raise
            return SolverAnswer(SOLVER_ERROR)
        if raised:
            raise raised[0]
        self.iterations = solution.iterations
        status = self.STATUSES.get(str(solution.status), OPTIMAL)
        return export.answer(status, np.array(solution.z), np.array(solution.x))
