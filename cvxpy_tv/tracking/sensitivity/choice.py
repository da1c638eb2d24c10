"""The choice among the linearizations of a solution."""

from collections.abc import Iterator

from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.conic.splitting.runs import iteration_effort
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.solvers.splitting import cold_iterations

from .base import Sensitivity
from .face import on_face
from .proximal import at_fixed_point

# A polish on a face takes about this many times as many factorizations of the Schur matrix as the
# fixed point, with its linear systems, takes solves of the splitting.
FACTORIZATIONS_PER_SOLVE = 2


def sensitivities(cold: ColdSolver, t: float, near: Sample) -> Iterator[Sensitivity]:
    """Yield linearizations of the solution at t, the cheapest first, from a solution `near` it.

    If that is one of another time and gives none, they come from a cold solve.
    """
    problem, found = cold.parametric.in_form(near.form).at(t), None
    form = problem.form
    kinds = [on_face] if form.layout.sparse else [on_face, at_fixed_point]
    if FACTORIZATIONS_PER_SOLVE * form.effort > cold_iterations(form) * iteration_effort(form):
        kinds.reverse()
    for kind in kinds if form.lasts else []:
        for found in kind(cold, t, problem, near):
            yield found
    if found is None and near.t != t and (solved := cold(t, True)[0]).status == OPTIMAL:
        yield from sensitivities(cold, t, solved)
