"""The ranks of solvers' points, which are only estimates where an eigenvalue is small."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.sample import Sample

from .judge import Judge
from .parametric import ParametricProblem

# An estimated rank changes only once its eigenvalue has passed the threshold by this factor.
HYSTERESIS = 30.0


def ranks_between(sample: Sample, first: Sample, second: Sample) -> Array:
    """Return the ranks of a sample, moved into the range of those of two others in its cones."""
    cones = {one.form and (one.form.face, one.form.cones.size) for one in (sample, first, second)}
    if len(cones) > 1:
        return sample.block_ranks
    return sample.block_ranks.clip(*np.sort([first.block_ranks, second.block_ranks], axis=0))


def steadied(
    parametric: ParametricProblem,
    samples: list[Sample],
    budget: Budget,
    differ: Callable[[Sample, Sample], bool],
) -> Iterator[Sample]:
    """Yield the samples with ranks that do not flicker: one in doubt stays as it was before.

    Where the extremes of the doubt `differ` in a way that matters, Newton's method is tried first,
    as far as the budget goes.
    """
    judge, last = Judge(parametric), None
    for sample in samples:
        if sample.ranks is not None and sample.theta is not None and sample.form:
            problem = sample.form.at(sample.theta)
            bounds = [judge.with_ranks(problem, sample, HYSTERESIS**sign) for sign in (1, -1)]
            if budget.left > 0 and differ(*bounds) and (found := judge.resumed(sample, budget)):
                sample = found[0]
            elif last and last.form and sample.form and last.form.face is sample.form.face:
                sample = replace(sample, ranks=ranks_between(last, *bounds))
        last = sample if sample.solved else None
        yield sample
