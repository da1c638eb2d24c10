import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

import cvxpy as cp
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import cvxpy_tv as tv

from ..checks import assert_close
from ..models import classics, zoo


@contextmanager
def dask():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


EXECUTORS = {
    "serial": nullcontext,
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": dask,
}


def failing(s):
    if s > 0.55:
        raise RuntimeError("sensor lost")
    return np.diag([s, 2.0])


@pytest.mark.parametrize("executor", EXECUTORS)
def test_paths_come_in_order_and_answer_to_the_callers_objects(executor):
    good = [
        classics.cayley(),
        classics.operator_moves(),
        zoo.helstrom_measurement(),
        zoo.lqr_control_weight(),
    ]
    good.append(classics.lowest_eigenvalue(lambda t: tv.function(t, lambda s: [[s, 1], [1, s]]), 2))
    broken = classics.lowest_eigenvalue(lambda t: tv.function(t, failing), 2)
    jobs = [(m.problem, m.t, m.span) for m in (broken, *good)] + [(broken.problem, broken.t, None)]
    with EXECUTORS[executor]() as pool, pytest.warns(UserWarning, match="Job 0 failed") as caught:
        first, *paths, last = tv.track_many(jobs, pool, solver=cp.CLARABEL)
    assert sum("Job" in str(warning.message) for warning in caught) == 1
    assert isinstance(first, RuntimeError) and 0.5 < first.path.t[-1] <= 0.55
    assert isinstance(last, ValueError)
    assert_close(paths[-1].value, paths[-1].t - 1, 1e-8)
    for model, path in zip(good[:-1], paths, strict=False):
        assert_close(path.value, [model.exact(s) for s in path.t], 1e-7)
        assert_close(path[model.problem.objective], path.value, 1e-7)
        assert path.dual(model.problem.constraints[0]).shape[0] == len(path.t)
        assert path.stats.steps > 0 and path.stats.ipm_solves == 1
        path(s := np.interp(0.4321, (0, 1), model.span)).assign()
        assert_close(model.problem.value, model.exact(s), 1e-7)
    assert paths[0].events[0].subject is classics.parts(good[0])[0]
