"""SCS, a first-order solver, called directly on the standard form."""

import numpy as np
import scs

from cvxpy_tv.conic.form import SPARSE_ENTRY_BYTES, ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import (
    INFEASIBLE,
    OPTIMAL,
    SOLVER_ERROR,
    UNBOUNDED,
    SolverAnswer,
    inaccurate,
)
from cvxpy_tv.conic.silence import Silence

from .descent import Guess
from .export import ExportedForm

# SCS that has not converged after this many iterations is converging too slowly to be of use.
SCS_ITERATIONS = 20_000
# The effort of SCS's iteration: for an entry of a matrix, of the cones or of A, and for a row.
SCS_MATRIX_ENTRY, SCS_ENTRY, SCS_ROW = 4000.0, 250.0, 1500.0
# Its projection on an exponential or a power cone takes as long as this many rows.
SCS_CURVED_ROWS = 10
# SCS's primal problem is our dual, so its infeasible and unbounded are swapped.
SCS_STATUSES = {
    scs.SOLVED: OPTIMAL,
    scs.SOLVED_INACCURATE: OPTIMAL,
    scs.INFEASIBLE: UNBOUNDED,
    scs.UNBOUNDED: INFEASIBLE,
    scs.INFEASIBLE_INACCURATE: inaccurate(UNBOUNDED),
    scs.UNBOUNDED_INACCURATE: inaccurate(INFEASIBLE),
}


def scs_effort(form: ScaledForm) -> float:
    """Estimate the effort of one SCS iteration, which is mostly in eigenvalues."""
    blocks = form.layout.blocks
    matrices = sum((2 * n if hermitian else n) ** 2 for n, hermitian in blocks.psd)
    rows = form.m + blocks.size
    rows += SCS_CURVED_ROWS * sum(cone.count for cone in blocks.curved)
    return SCS_MATRIX_ENTRY * matrices + SCS_ENTRY * form.entry_count + SCS_ROW * rows


def scs_memory(form: ScaledForm) -> float:
    """Estimate the bytes of SCS: a sparse factor of A, and some dozens of iterates."""
    return SPARSE_ENTRY_BYTES * (form.entry_count + 5 * (form.m + form.cones.size))


class Scs:
    """SCS on the snapshots of one form, without CVXPY in between.

    It keeps SCS's scale from one solve to the next, and its factorization where that is possible.
    `iterations` are those of the last solve.
    """

    def __init__(self, form: ScaledForm) -> None:
        self.export = export = ExportedForm(form, packed=True, by_rows=True)
        blocks = export.blocks
        self.cones = {
            "z": blocks.free,
            "l": export.nonneg,
            "q": list(blocks.soc),
            "s": export.orders,
            "ep": export.exponentials,
            "p": export.exponents,
        }
        self.iterations = 0
        self._scale: dict[str, float] = {}
        self._workspace: tuple[scs.SCS, float, int] | None = None

    def __getstate__(self) -> dict:
        return {**vars(self), "_workspace": None}

    def solve(
        self,
        problem: Snapshot,
        accuracy: float,
        start: Guess | None = None,
        iterations: int = SCS_ITERATIONS,
    ) -> SolverAnswer:
        """Solve to the accuracy from a guess, or from none, in about so many iterations at most."""
        export = self.export
        with Silence():  # SCS prints its warnings even if it is told not to
            solver = self._solver(problem, accuracy, min(iterations, SCS_ITERATIONS))
            if start is None:
                found = solver.solve(warm_start=False)
            else:
                multiplier, slack = export.multiplier(start.x), export.map @ start.z
                found = solver.solve(warm_start=True, x=start.y, y=multiplier, s=slack)
        info = found["info"]
        if info["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt  # SCS catches Ctrl-C itself
        self.iterations, self._scale = info["iter"], {"scale": info["scale"]}
        status = SCS_STATUSES.get(info["status_val"], SOLVER_ERROR)
        if status == SOLVER_ERROR:
            return SolverAnswer(status)
        return export.answer(status, np.asarray(found["y"]), np.asarray(found["x"]))

    def _solver(self, problem: Snapshot, accuracy: float, iterations: int) -> scs.SCS:
        """Return SCS with these data. Its settings are fixed, so new ones need a new workspace."""
        data = {"b": self.export.map @ problem.c, "c": -self.export.b(problem)}
        if self._workspace and not problem.form.moving:
            solver, its_accuracy, its_iterations = self._workspace
            if its_accuracy == accuracy and iterations / 2 <= its_iterations <= 2 * iterations:
                solver.update(**data)
                return solver
        settings = dict.fromkeys(("eps_abs", "eps_rel", "eps_infeas"), accuracy) | self._scale
        data["A"] = self.export.A(problem)
        solver = scs.SCS(data, self.cones, verbose=False, max_iters=iterations, **settings)
        self._workspace = solver, accuracy, iterations
        return solver
