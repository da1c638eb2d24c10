import cvxpy as cp
from threadpoolctl import threadpool_info, threadpool_limits

import cvxpy_tv as tv

from ..models import classics


def blas_threads():
    return {
        pool["num_threads"]
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
        and "scs" not in pool["filepath"]
        and "sdpa" not in pool["filepath"]
    }


def test_small_problems_run_on_one_thread_and_the_setting_returns():
    t, seen = cp.Parameter(), []

    def cost(s):
        seen.append(blas_threads() if len(seen) == 20 else None)
        return [[1, s], [s, 2]]

    model = classics.lowest_eigenvalue(lambda t: tv.function(t, cost), 2, t=t)
    with threadpool_limits(2):
        before = blas_threads()
        tv.track(model.problem, t, (0, 1))
        assert seen[20] == {1} and blas_threads() == before
