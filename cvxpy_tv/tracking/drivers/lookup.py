"""The driver for further times of a span that has been run."""

from itertools import groupby

import numpy as np

from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.trajectory import PathSolver, Trajectory

from .online import time_by_time


def samples_at(path_solver: PathSolver, trajectory: Trajectory, times: list[float]) -> list[Sample]:
    """Return a sample for each time, from the trajectory where that has one or a segment."""
    found = {t: sample for t in times if (sample := trajectory.sample_at(t))}
    policy = time_by_time(path_solver)
    others = sorted(set(times) - set(found), reverse=trajectory.direction < 0)
    for segment, group in groupby(others, trajectory.segment_at):
        own = list(group)
        if segment:
            samples = list(path_solver.samples(segment, np.array(own)))
        else:
            samples = [policy.answer(t)[0] for t in own]
        found.update(zip(own, samples, strict=True))
    return [found[t] for t in times]
