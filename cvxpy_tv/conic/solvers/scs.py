"""SCS, a first-order solver, called directly on the standard form."""

import numpy as np
import scs

from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import (
    INFEASIBLE,
    OPTIMAL,
    SOLVER_ERROR,
    UNBOUNDED,
    SolverAnswer,
    inaccurate,
)

from .export import ExportedForm

# SCS that has not converged after this many iterations is converging too slowly to be of use.
SCS_ITERATIONS = 20_000
# SCS's primal problem is our dual, so its infeasible and unbounded are swapped.
SCS_STATUSES = {
    scs.SOLVED: OPTIMAL,
    scs.SOLVED_INACCURATE: OPTIMAL,
    scs.INFEASIBLE: UNBOUNDED,
    scs.UNBOUNDED: INFEASIBLE,
    scs.INFEASIBLE_INACCURATE: inaccurate(UNBOUNDED),
    scs.UNBOUNDED_INACCURATE: inaccurate(INFEASIBLE),
}


class Scs:
    """This solves snapshots of one form with SCS, bypassing CVXPY."""

    def __init__(self, form: ScaledForm) -> None:
        self.export = export = ExportedForm(form, packed=True, by_rows=True)
        blocks = export.blocks
        self.cones = {
            "z": blocks.free,
            "l": blocks.nonneg,
            "q": list(blocks.soc),
            "s": export.orders,
        }

    def __call__(self, problem: Snapshot, accuracy: float) -> SolverAnswer:
        export = self.export
        data = {"A": export.A(problem), "b": export.map @ problem.c, "c": -problem.b}
        tolerances = dict.fromkeys(("eps_abs", "eps_rel", "eps_infeas"), accuracy)
        found = scs.solve(data, self.cones, verbose=False, max_iters=SCS_ITERATIONS, **tolerances)
        if found["info"]["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt  # SCS catches Ctrl-C itself
        status = SCS_STATUSES.get(found["info"]["status_val"], SOLVER_ERROR)
        if status == SOLVER_ERROR:
            return SolverAnswer(status)
        return export.answer(status, np.asarray(found["y"]), np.asarray(found["x"]))
