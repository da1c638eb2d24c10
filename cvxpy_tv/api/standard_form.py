"""`canonicalize`: the standard form of a problem, to look at."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, consecutive, sums
from cvxpy_tv.conic.layout import Layout
from cvxpy_tv.modeling.compile.atoms import Untrackable
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.validation import (
    check_dependence,
    check_parameter,
    check_problem,
    checked_time,
)


class Data(NamedTuple):
    """Minimise C·x subject to A·x = b with x in the cones. A is sparse."""

    A: sp.csr_array
    b: Array
    C: Array


class StandardForm:
    """The problem in the user's units, without repeated rows, before equilibration.

    `cones` lists the parts of x as (kind, n): "free", "nonneg" and "soc" take n entries, "psd" the
    n² entries of a matrix, and "hermitian" those as pairs of real and imaginary part. With
    `reading == "dual"` the user's variables are the multipliers of A·x = b. Either way the user's
    optimal value is `sign`·(C·x) + `offset(s)`.
    """

    def __init__(self, model: Model) -> None:
        self._model, coefficients = model, model.reading.coefficients
        blocks, self._m = coefficients.blocks, coefficients.m
        self._layout = Layout(blocks, [[index] for index in range(len(blocks.psd))])
        A, self._b, C, self._offset = coefficients.pieces()
        self._A, self._C = self._layout.flattened(A), self._layout.flattened(C)
        self.reading: str = "dual" if coefficients.dual_reading else "primal"
        self.sign: float = -model.sense if coefficients.dual_reading else model.sense
        cones = [
            ("free", blocks.free),
            ("nonneg", blocks.nonneg),
            *(("soc", n) for n in blocks.soc),
        ]
        cones += [("hermitian" if hermitian else "psd", n) for n, hermitian in blocks.psd]
        self.cones: list[tuple[str, int]] = [cone for cone in cones if cone[1]]

    def __repr__(self) -> str:
        cones = brief(self.cones, 200)
        return f"<StandardForm: {self.reading} reading, {self._m} equations, cones {cones}>"

    def _theta(self, s: float) -> Array:
        terms = self._model.terms
        return terms(np.array([checked_time(terms.t, s, "`s`")]))[0]

    def at(self, s: float) -> Data:
        theta, b, C, size = self._theta(s), self._b, self._C, self._layout.size
        return Data(
            self._A.at(theta, (self._m, size)),
            sums(b.row, b.value * theta[b.term], self._m),
            sums(C.col, C.value * theta[C.term], size),
        )

    def offset(self, s: float) -> float:
        return float(self._model.sense * self._offset.value @ self._theta(s)[self._offset.term])

    def split(self, x: Array) -> list[Array]:
        """A vector such as C or a row of A as a vector or matrix per cone."""
        x = np.ascontiguousarray(x, float)
        sizes = [{"psd": n * n, "hermitian": 2 * n * n}.get(kind, n) for kind, n in self.cones]
        return [
            x[own].view(complex if kind == "hermitian" else float).reshape(n, n)
            if kind in ("psd", "hermitian")
            else x[own]
            for (kind, n), own in zip(self.cones, consecutive(sizes), strict=True)
        ]


def canonicalize(problem: cp.Problem, t: cp.Parameter) -> StandardForm:
    """Compile the problem once; `.at(s)` then gives A, b and C at any time."""
    check_parameter(t)
    check_problem(problem, t)
    if not any(isinstance(parameter, cp.CallbackParam) for parameter in problem.parameters()):
        check_dependence(problem, t, 0.0)
    try:
        return StandardForm(Model(problem, t))
    except Untrackable as obstacle:
        raise cp.error.SolverError(
            f"The problem's {obstacle}, so it has no semidefinite standard form. tv.track still "
            "solves it at each time."
        ) from None
