"""The standard form as outside solvers take it.

They get the dual problem, max bᵀy with C − A*(y) in the cone, whose multiplier is X. Hermitian
blocks go through the real embedding [Re −Im; Im Re], and curved ones through their mirror.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.curved import LogDet, Power
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.layout import Layout
from cvxpy_tv.conic.outcome import (
    INFEASIBLE,
    UNBOUNDED,
    SolverAnswer,
    kind,
)

from .determinants import doubled, further_variables, real_entries

# The kinds of cones, in the order in which they are listed.
KINDS = ("linear", "soc", "psd", "exp", "power")


class ExportedForm:
    """The translation between the flat vector and the cone vector of an outside solver.

    `map` takes the flat vector to the solver's, and its transpose takes the multiplier back. The
    solver's cones come in the order: zero, `nonneg`, second-order, the matrices of the `orders`,
    `exponentials`, and power cones with the `exponents`. Its variables are y, and further ones for
    each log-determinant.

    Matrices are listed in full, or with `packed` as the svec of their upper triangle by columns.
    """

    def __init__(self, form: ScaledForm, packed: bool) -> None:
        self.form, self._packed = form, packed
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
        self.map, self.further = whole[:, : layout.size], whole[:, layout.size :]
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
        i, j = np.tril_indices(n)[::-1]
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
            if self.further.shape[1]:
                A = sp.hstack([A, -self.further], format="csc")
            self._constant = None if self.form.moving else A
        return A

    def b(self, problem: Snapshot) -> Array:
        """Return what the solver maximises."""
        return np.concatenate((problem.b, np.zeros(self.further.shape[1])))

    def x(self, multiplier: Array) -> Array:
        """Return the flat x for the solver's multiplier."""
        entries = self._entries
        return entries.unpack(entries.pack(self._back @ multiplier), self.form.layout.size)

    def answer(self, status: str, multiplier: Array, y: Array) -> SolverAnswer:
        """Return a solver's vectors as an answer. Beside a ray, the other one means nothing."""
        y = y[: self.form.m]
        if kind(status) == INFEASIBLE:
            return SolverAnswer(status, np.zeros(self.form.layout.size), y)
        if kind(status) == UNBOUNDED:
            y = np.zeros(len(y))
        return SolverAnswer(status, self.x(multiplier), y)
