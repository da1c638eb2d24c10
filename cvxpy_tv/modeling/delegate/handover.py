"""The border with CVXPY's own `solve`: calls that are left to it, and what a solve stores."""

import pickle
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import cvxpy as cp

from cvxpy_tv.conic.outcome import INFEASIBLE, kind
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.recover.solutions import SolutionReader

from .capabilities import cvxpy_solve, general_solver, without_unlicensed
from .loop import CvxpyLoop

# CVXPY makes a sparse matrix dense, so it is not asked for a ray of one of a larger order.
LARGEST_RESOLVED = 200


def hand_over(problem: cp.Problem, solver: Any, keywords: Mapping[str, Any]) -> Any:
    """Let CVXPY solve as it would without us, except that it picks no solver that cannot run."""
    with without_unlicensed() if solver is None else nullcontext():
        return cvxpy_solve(problem, solver, **keywords)


def picklable(problem: cp.Problem) -> cp.Problem:
    """Return the problem, or a copy of it if a solver has left in it what cannot be pickled.

    The copy shares the variables and the constraints.
    """
    try:
        pickle.dumps((problem._solver_cache, problem._solver_stats, problem._solution))
    except Exception:  # each solver's workspace refuses in its own way
        return cp.Problem(problem.objective, problem.constraints)
    return problem


def store_result(
    model: SolutionReader, problem: cp.Problem, sample: Sample, stats: dict[str, Any]
) -> None:
    """Leave the problem as CVXPY's own solve would, with a proof in the duals if infeasible."""
    is_infeasible = kind(sample.status) == INFEASIBLE
    model.assign(
        problem, sample, stats, infeasibility_duals(model, sample) if is_infeasible else {}
    )


def infeasibility_duals(model: SolutionReader, sample: Sample) -> dict[int, Any]:
    """Return the Farkas ray of an infeasible sample, as duals by constraint id.

    If the sample has none, CVXPY solves the problem for it. The result is empty if that fails too,
    or if a matrix is too large to be tried.
    """
    if (duals := model.ray_duals(sample)) is not None:
        return duals
    if model.largest_pattern > LARGEST_RESOLVED:
        return {}
    loop = CvxpyLoop(model.problem, general_solver(model.problem), ignore_dpp=True)
    try:
        with model.terms.borrowed(sample.t):
            answer = loop.solve({})
    except Exception:  # the status stands without it, and CVXPY does not take every model
        return {}
    return answer.values if kind(answer.raw.status) == INFEASIBLE else {}
