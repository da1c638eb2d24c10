"""Solves that need no start, for several times at once.

Where a solve takes a millisecond or two, so does the certificate of a single point. That of a batch
takes hardly longer.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.judge import Judge
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.solvers.base import Candidate, Solver, Task

# A batch has at most this many times.
BATCH = 12


def batch_samples(
    parametric: ParametricProblem, solver: Solver, first: Task, later: list[float]
) -> dict[float, Sample]:
    """Return the samples that the solver's first claims prove optimal, by their times."""
    form, tasks = first.problem.form, [first]
    with suppress(Exception):  # the run reports a failure of the data when it gets there
        theta = parametric.curve(np.array(later))
        tasks += [
            replace(first, t=t, problem=form.at(own)) for t, own in zip(later, theta, strict=True)
        ]
    claims: list[Candidate] = []
    for task in tasks:
        if not isinstance(claim := next(solver.run(task), None), Candidate):
            break
        claims.append(claim)
    if not (tasks := tasks[: len(claims)]):
        return {}
    theta = np.vstack([task.problem.data.theta for task in tasks])
    times, points = np.array([task.t for task in tasks]), np.array([one.point for one in claims])
    samples = parametric.certified_against(theta, times, claims[0].partition, points)
    judge = Judge(parametric)
    return {
        task.t: replace(judge.with_ranks(task.problem, sample), gear=solver.gear)
        for task, sample in zip(tasks, samples, strict=True)
        if sample.status == OPTIMAL
    }
