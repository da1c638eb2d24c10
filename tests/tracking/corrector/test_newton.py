"""The corrector by itself, on problems whose solutions have a closed form."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_tv.api.arguments import checked_options
from cvxpy_tv.api.prepared import for_span
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.tracking.span import Span

from ...checks import assert_close


def corrected(problem, t, start, end, **options):
    """The variable at `end`, from the solution at `start`; None if the corrector gives up."""
    prepared = for_span(problem, t, Span(start, end), checked_options(None, 1e-8, None))
    state, parametric = prepared.path_solver.cold(start, resume=True)[1], prepared.parametric
    if "effort" in options:
        options = {"budget": Budget(parametric.work).at_most(options["effort"])}
    if (state := parametric.correct(end, state.partition, state.point, **options)) is None:
        return None
    (sample,) = parametric.certified(np.array([end]), state.partition, state.point[None])
    assert sample.status == cp.OPTIMAL
    return prepared.model.variables([sample], problem.variables())[0][0], state.jumped


def projection(t):
    X = cp.Variable((3, 3), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - np.diag([1, 0, -1]) - t * np.ones((3, 3)))))


@pytest.mark.parametrize(("start", "end"), [(0.1, 0.12), (0.01, -0.01), (-0.01, 0.01)])
def test_it_converges_on_a_face_and_across_a_change_of_rank(start, end):
    values, vectors = np.linalg.eigh(np.diag([1, 0, -1]) + end * np.ones((3, 3)))
    X, _ = corrected(projection(t := cp.Parameter()), t, start, end)
    assert_close(X, vectors * values.clip(0) @ vectors.T, 1e-9)


def test_it_pivots_where_the_optimum_jumps():
    t, x = cp.Parameter(), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(t * x[0] + x[1]), [cp.sum(x) == 1])
    found, jumped = corrected(problem, t, 0.9, 1.1)
    assert jumped
    assert_close(found, [0, 1], 1e-12)


def test_it_gives_up_where_nothing_blocks_the_ray():
    t, x = cp.Parameter(), cp.Variable(2, nonneg=True)
    assert corrected(cp.Problem(cp.Minimize(t * x[0]), [x[0] - x[1] == 1]), t, 0.1, -0.1) is None


@pytest.mark.parametrize("limit", [{"effort": 1.0}, {"patience": 1}])
def test_it_gives_up_at_its_limits(limit):
    assert corrected(projection(t := cp.Parameter()), t, 0.1, 0.12, **limit) is None
