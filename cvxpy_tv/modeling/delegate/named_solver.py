"""Any installed CVXPY solver, as a source of cold solves of the standard form.

The solver gets the dual problem, max bᵀy with C − A*(y) in the cones, whose multipliers are x. One
that returns no multipliers gets the primal problem too.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL, SOLVER_ERROR, SolverAnswer, dualized
from cvxpy_tv.conic.silence import is_panic
from cvxpy_tv.conic.solvers.export import ExportedForm

from .capabilities import run_solver, tolerance_options

# First-order solvers may need a hundred times the iterations for the last digits, which Newton's
# method supplies in a few steps. So they are first asked for what CVXPY asks by default.
FIRST_ORDER_SOLVERS = (cp.SCS, cp.OSQP)
FIRST_ORDER_ACCURACY = 1e-5
# OSQP's own refinement is needless for the same reason, and prints even if it is told not to.
DEFAULT_OPTIONS = {cp.OSQP: {"polishing": False}}


def in_cone(kind: str, z: cp.Expression, exponents: list[float]) -> cp.Constraint:
    """Constrain a vector to a cone, with the sign that makes its dual a part of x."""
    if kind == "zero":
        return cp.Zero(-z)
    if kind == "nonneg":
        return cp.NonNeg(z)
    if kind == "soc":
        return cp.SOC(z[0], z[1:])
    if kind == "exp":
        return cp.ExpCone(z[::3], z[1::3], z[2::3])
    if kind == "power":
        return cp.PowCone3D(z[::3], z[1::3], z[2::3], np.array(exponents))
    order = math.isqrt(z.size)
    return cp.PSD(cp.reshape(z, (order, order), order="C"))


def in_dual_cone(kind: str, x: cp.Expression, exponents: list[float]) -> cp.Constraint:
    if kind == "exp":
        return cp.ExpCone(x[::3] - x[1::3], -x[::3], x[2::3])
    if kind == "power":
        alpha = np.array(exponents)
        return cp.PowCone3D(x[::3] / alpha, x[1::3] / (1 - alpha), x[2::3], alpha)
    return in_cone(kind, x, exponents)


def multiplier(slack: cp.Constraint) -> Array | None:
    """Return the dual of a constraint in the order of its rows, or None if it has none."""
    pieces = [part.value for part in slack.dual_variables]
    if any(piece is None for piece in pieces):
        return None
    pieces = [np.ravel(piece) for piece in pieces]
    is_by_entry = isinstance(slack, cp.ExpCone | cp.PowCone3D)
    return np.column_stack(pieces).ravel() if is_by_entry else np.concatenate(pieces)


class ExportedPair:
    """A snapshot and its dual as CVXPY problems.

    Their data are constants: with Parameters, CVXPY's compile takes minutes on a large matrix.
    """

    def __init__(self, export: ExportedForm, snapshot: Snapshot) -> None:
        self.export, self.A = export, export.A(snapshot).tocsr()
        self.y = cp.Variable(self.A.shape[1])
        self.b, self.c = export.b(snapshot), export.map @ snapshot.c
        blocks, exponents = self.export.blocks, self.export.exponents
        cones = [("zero", blocks.free), ("nonneg", self.export.nonneg)]
        cones += [("soc", n) for n in blocks.soc] + [("psd", n * n) for n in self.export.orders]
        cones += [("exp", 3 * self.export.exponentials), ("power", 3 * len(exponents))]
        spans = consecutive([length for _, length in cones])
        self.cones = [
            (kind, rows) for (kind, length), rows in zip(cones, spans, strict=True) if length
        ]
        self.slacks = [
            in_cone(kind, self.c[rows] - self.A[rows] @ self.y, exponents)
            for kind, rows in self.cones
        ]
        # The multiplier of an empty equation would be undetermined, which some solvers refuse.
        empty = np.flatnonzero(abs(self.A).sum(axis=0) == 0)
        pins = [self.y[empty] == 0] if len(empty) else []
        self.dual = cp.Problem(cp.Maximize(self.b @ self.y), self.slacks + pins)

    def multipliers(self) -> Array | None:
        """Return the multipliers of the solved dual, or None if the solver gave none."""
        pieces = [piece for piece in map(multiplier, self.slacks) if piece is not None]
        return np.concatenate(pieces) if len(pieces) == len(self.slacks) else None

    def primal(self) -> tuple[cp.Problem, cp.Variable]:
        """Return the primal problem and its variable, which is laid out as the multipliers are."""
        x = cp.Variable(self.c.size)
        constraints = [
            in_dual_cone(kind, x[rows], self.export.exponents)
            for kind, rows in self.cones
            if kind != "zero"
        ]
        return cp.Problem(cp.Minimize(self.c @ x), [self.A.T @ x == self.b, *constraints]), x


class NamedSolver:
    """A solver that is called through CVXPY. Its `options` override our tolerances."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name = name
        self.options = options

    def __call__(self, snapshot: Snapshot, accuracy: float) -> Iterator[SolverAnswer]:
        """Yield the answer; for a first-order solver, ever better ones."""
        pair = ExportedPair(ExportedForm(snapshot.form, packed=False), snapshot)
        ladder = FIRST_ORDER_ACCURACY, accuracy, accuracy / 3
        for wanted in ladder if self.name in FIRST_ORDER_SOLVERS else (accuracy,):
            answer = self._answer(pair, wanted)
            yield replace(answer, is_provisional=wanted > accuracy)
            if answer.status != OPTIMAL:
                return

    def _answer(self, pair: ExportedPair, accuracy: float) -> SolverAnswer:
        status = self._solve(pair.dual, accuracy)
        if status in (SOLVER_ERROR, cp.settings.INFEASIBLE_OR_UNBOUNDED):
            return SolverAnswer(SOLVER_ERROR)
        if status in cp.settings.INF_OR_UNB:
            return SolverAnswer(dualized(status))
        x = pair.multipliers()
        if x is None:
            primal, variable = pair.primal()
            self._solve(primal, accuracy)
            x = variable.value
        if x is None or not (np.isfinite(x).all() and np.isfinite(pair.y.value).all()):
            return SolverAnswer(SOLVER_ERROR)
        return pair.export.answer(OPTIMAL, x, pair.y.value)

    def _solve(self, problem: cp.Problem, accuracy: float) -> str:
        """Solve one problem of the pair, and return its status."""
        given = {**DEFAULT_OPTIONS.get(self.name, {}), **self.options}
        try:
            run_solver(problem, self.name, tolerance_options(self.name, accuracy, **given))
        except BaseException as error:  # solvers break down with their own types, as `mosek.Error`
            if not (isinstance(error, Exception) or is_panic(error)):
                raise
            return SOLVER_ERROR
        return problem.status
