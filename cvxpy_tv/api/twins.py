"""The test for jobs that ask for the very same path."""

import hashlib
import pickle
from collections import defaultdict
from collections.abc import Hashable

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.expressions import all_parameters
from cvxpy_tv.modeling.model import Model

from .job import Job

# Jobs of one outline are compared at these fractions of their span.
COMPARED_SHARES = np.array([0.0, 0.113, 0.382, 0.577, 0.854, 1.0])


def twins(jobs: dict[int, Job]) -> list[tuple[int, int]]:
    """Return for each job that repeats an earlier one the numbers of both."""
    alike = defaultdict(list)
    for number, job in jobs.items():
        alike[outline(job)].append(number)
    pairs = []
    for numbers in (own for own in alike.values() if len(own) > 1):
        first: dict[Hashable, int] = {}
        for number in numbers:
            pairs.append((first.setdefault(data(jobs[number]), number), number))
    return sorted(pair for pair in pairs if pair[0] != pair[1])


def digest(*arrays: Array) -> bytes:
    hashed = hashlib.blake2b()
    for array in arrays:
        hashed.update(np.ascontiguousarray(array).tobytes())
    return hashed.digest()


def outline(job: Job) -> Hashable:
    """Return what identical jobs share, as far as that shows without evaluating any data."""
    model = job.prepared.model
    callbacks = tuple(id(p) for p in all_parameters(job.problem) if isinstance(p, cp.CallbackParam))
    if isinstance(model, Model):
        program = model.program
        cones = [np.array([block.order for block in program.psd]), program.zero, program.cone_rows]
        exponents = tuple(each.cone.fingerprint for each in program.curved)
        numbers = digest(*vars(program.tensor).values(), *cones)
        return job.span, callbacks, model.sense, exponents, numbers
    held = pickle.dumps([value for _, value in model.terms.held])
    parts = tuple(map(id, (job.problem.objective.expr, *job.problem.constraints)))
    return job.span, model.sense, id(model.terms.t), parts, held


def data(job: Job) -> Hashable:
    """Return the job's terms at a few times; or, if they fail there, what equals nothing else."""
    span = job.span
    times = np.array([span.between(span.start, span.end, share) for share in COMPARED_SHARES])
    try:
        return digest(job.prepared.model.terms(times))
    except Exception:  # the job's own result reports it
        return object()
