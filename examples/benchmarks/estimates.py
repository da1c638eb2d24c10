"""Print the estimated beside the measured time of a cold solve, for every solver.

The choice of a solver rests on these estimates, so run this after changing one. It reads the
package's internals. "size" is the estimate from the sizes alone, and "count" that from the work
which the solver has counted. Solvers that are far too dear to be chosen are left out.
"""

import os
import time
from functools import partial

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")

from groups import chosen_models
from isolation import isolated

from cvxpy_tv.api.arguments import checked_options
from cvxpy_tv.api.prepared import for_span
from cvxpy_tv.conic.effort import MILLISECOND, Budget
from cvxpy_tv.tracking.solvers.base import Task, ignore
from cvxpy_tv.tracking.span import Span

TOL, SECOND, TOO_DEAR = 1e-8, 1000 * MILLISECOND, 30


def cold_solver(build):
    model, options = build(), checked_options(None, TOL, None)
    prepared = for_span(model.problem, model.t, Span(*model.span), options)
    return prepared.path_solver.cold, sum(model.span) / 2


def estimates(build):
    solvers = cold_solver(build)[0].portfolio.ranked(is_warm=False)
    return {type(solver).__name__: solver.cost(is_warm=False) / SECOND for solver in solvers}


def measured(build, name):
    """The seconds up to the solver's first claim, and those that it has counted.

    A quick solve is repeated, since the first one pays for imports and caches.
    """
    cold, t = cold_solver(build)
    (solver,) = (one for one in cold.portfolio.ranked(False) if type(one).__name__ == name)
    problem, work = cold.problem_at(t), cold.parametric.work
    for _ in range(2):
        began, work.effort = time.process_time(), 0.0
        next(solver.run(Task(t, problem, TOL, Budget(work), ignore)), None)
        if (seconds := time.process_time() - began) > 1:
            break
    return seconds, work.effort / SECOND


if __name__ == "__main__":
    builders, given = chosen_models(__doc__)
    limit = given.limit
    print(
        f"{'model':28} {'solver':14} {'size (s)':>9} {'count (s)':>9} {'time (s)':>9}  time ÷ size"
    )
    for model, build in builders.items():
        expected = isolated(partial(estimates, build), limit)
        for name, size in {} if isinstance(expected, str) else expected.items():
            if size <= min(TOO_DEAR * min(expected.values()), limit):
                found = isolated(partial(measured, build, name), limit)
                if not isinstance(found, str):
                    found = f"{found[1]:9.3f} {found[0]:9.3f}  {found[0] / size:6.2f}"
                print(
                    f"{model:28} {name.removesuffix('Solver'):14} {size:9.3f} {found}", flush=True
                )
