"""The standard form as outside solvers take it, and Clarabel called directly.

They get the dual problem, max bᵀy with C − A*(y) in the cone, whose multiplier is X. Hermitian
blocks go through the real embedding [Re −Im; Im Re].
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import MILLISECOND
from cvxpy_tv.conic.form import ScaledForm, Snapshot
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

from .interior_point import RAY_ERROR

# The effort of Clarabel's iteration: its share of the call, and that for a flop and for an entry.
CLARABEL_CALL, CLARABEL_FLOP, CLARABEL_ENTRY = 0.03 * MILLISECOND, 3.0, 2500.0


def real_entries(n: int, hermitian: bool, stride: int) -> tuple[Array, Array]:
    """Return the place in the flat block, and the sign, of each entry of a block's real form."""
    width = 2 if hermitian else 1  # reals per entry
    place = (np.arange(n)[:, None] * stride + np.arange(n)) * width
    if not hermitian:
        return place, np.ones((n, n))
    sign = np.kron([[1.0, -1.0], [1.0, 1.0]], np.ones((n, n)))
    return np.block([[place, place + 1], [place + 1, place]]), sign


class ExportedForm:
    """This translates between the flat vector and the cone vector of an outside solver.

    `map` takes the flat vector to the solver's, and its transpose takes the multiplier back.

    Matrices are listed in full, or with `packed` as the svec of their upper triangle: by columns,
    as Clarabel wants it, or `by_rows`, as SCS does.
    """

    def __init__(self, form: ScaledForm, packed: bool, by_rows: bool = False) -> None:
        self.form = form
        layout = form.layout
        self.blocks = layout.blocks
        columns = [np.arange(self.blocks.vector_size)]
        values = [np.ones(self.blocks.vector_size)]
        shares = [np.ones(self.blocks.vector_size)]
        self.orders = []
        for group, span in zip(layout.groups, layout.spans, strict=True):
            stride = self.blocks.psd[group[0]][0]
            starts = range(span.start, span.stop, (span.stop - span.start) // len(group))
            for member, start in zip(group, starts, strict=True):
                place, sign = real_entries(*self.blocks.psd[member], stride)
                self.orders.append(len(place))
                if packed:
                    n = len(place)
                    i, j = np.triu_indices(n) if by_rows else np.tril_indices(n)[::-1]
                    place = place[i, j]
                    sign = sign[i, j] * np.where(i == j, 1, np.sqrt(2))
                columns.append(start + place.ravel())
                values.append(sign.ravel())
                shares.append(np.full(sign.size, 0.5 if self.blocks.psd[member][1] else 1.0))
        col = np.concatenate(columns)
        shape = (len(col), layout.size)
        self.map = sp.csr_array((np.concatenate(values), (np.arange(len(col)), col)), shape=shape)
        self._back = self.map.T.tocsr()
        self._shares = np.concatenate(shares)
        self._entries = layout.entries
        if self.blocks.patterns:  # the solver's X has all entries
            self._entries = Layout(replace(self.blocks, patterns={}), layout.groups).entries
        self._constant: sp.csc_array | None = None

    def A(self, problem: Snapshot) -> sp.csc_array:
        """Return the solver's constraint matrix, the mapped A*; it is cached if A is constant."""
        A = self._constant
        if A is None:
            A = (self.map @ self.form.explicit(problem).T).tocsc()
            self._constant = None if self.form.moving else A
        return A

    def x(self, multiplier: Array) -> Array:
        """Return the flat x for the solver's multiplier."""
        entries = self._entries
        return entries.unpack(entries.pack(self._back @ multiplier), self.form.layout.size)

    def multiplier(self, x: Array) -> Array:
        """Return the solver's multiplier for a flat x. The real embedding holds it twice."""
        return self._shares * (self.map @ x)

    def answer(self, status: str, multiplier: Array, y: Array) -> SolverAnswer:
        """Return a solver's vectors as an answer. Beside a ray, the other one means nothing."""
        if kind(status) == INFEASIBLE:
            return SolverAnswer(status, np.zeros(self.form.layout.size), y)
        if kind(status) == UNBOUNDED:
            y = np.zeros(len(y))
        return SolverAnswer(status, self.x(multiplier), y)


def clarabel_effort(form: ScaledForm) -> float:
    """Estimate the effort of one Clarabel iteration.

    For each matrix, Clarabel factors a dense block whose side is the length of its svec, and
    eliminates it from the rows.
    """
    orders = [2 * n if hermitian else n for n, hermitian in form.layout.blocks.psd]
    sides = [n * (n + 1) / 2 for n in orders]
    flops = sum(side**3 / 3 + side**2 * min(form.m, side) for side in sides)
    flops += 0.0 if form.is_sparse else form.m**3 / 3
    entries = sum(side**2 for side in sides) + form.entry_count + form.m + form.cones.size
    return CLARABEL_CALL + CLARABEL_FLOP * flops + CLARABEL_ENTRY * entries


class Clarabel:
    """This solves snapshots of one form with Clarabel, bypassing CVXPY.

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
        self.no_quadratic = sp.csc_array((form.m, form.m))

    def __call__(
        self, problem: Snapshot, accuracy: float, report: Callable[[float], None]
    ) -> SolverAnswer:
        """Solve to the accuracy, and `report` the error of each iteration."""
        export, blocks = self.export, self.export.blocks
        cones = [
            clarabel.ZeroConeT(blocks.free),
            clarabel.NonnegativeConeT(blocks.nonneg),
            *map(clarabel.SecondOrderConeT, blocks.soc),
            *map(clarabel.PSDTriangleConeT, export.orders),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
        settings.tol_infeas_rel = RAY_ERROR
        data = self.no_quadratic, -problem.b, export.A(problem), export.map @ problem.c
        raised: list[BaseException] = []

        def stops(info: Any) -> bool:
            try:  # Ctrl-C arrives here, and would not pass through Clarabel
                report(max(info.res_primal, info.res_dual, info.gap_rel))
            except BaseException as error:
                raised.append(error)
            return bool(raised)

        try:
            solver = clarabel.DefaultSolver(*data, cones, settings)
            solver.set_termination_callback(stops)
            solution = solver.solve()
        except BaseException as error:
            # A failed eigenvalue routine surfaces as Rust's panic, which is no `Exception`.
            if type(error).__name__ != "PanicException":
                raise
            return SolverAnswer(SOLVER_ERROR)
        if raised:
            raise raised[0]
        self.iterations = solution.iterations
        status = self.STATUSES.get(str(solution.status), OPTIMAL)
        return export.answer(status, np.array(solution.z), np.array(solution.x))
