import cvxpy as cp
import numpy as np
import pytest

from cvxpy_tv.api.arguments import checked_options
from cvxpy_tv.api.prepared import for_span
from cvxpy_tv.conic.certificate import Residuals, certify
from cvxpy_tv.tracking.span import Span

from ..models import classics
from ..models.menagerie import symmetric


def eigenvalue_problem(n):
    """The scaled problem, and its stationary point for each eigenvector."""
    C = symmetric(np.random.default_rng(n), n)
    model = classics.lowest_eigenvalue(lambda t: t * C, n)
    problem = for_span(
        model.problem, model.t, Span(*model.span), checked_options(None, 1e-8, None)
    ).parametric.at(1.0)
    values, vectors = np.linalg.eigh(problem.c.reshape(n, n))
    gain = problem.adjoint(np.ones(1))[0]

    def point(k, weight=1.0):
        x = weight * problem.b[0] / gain * np.outer(vectors[:, k], vectors[:, k])
        partition, found = problem.cones.split(values[[k]] / gain, (x - 1e-3 * np.eye(n)).ravel())
        partition.faces[0].factors(found[1:])[1][...] = weight * problem.b[0] / gain
        return problem.data.theta, partition, found[None]

    return problem.form, point


@pytest.mark.parametrize("n", [4, 60])
def test_rejects_a_stationary_point_whose_slack_is_indefinite(n):
    form, point = eigenvalue_problem(n)
    assert certify(form, *point(0), 1e-8).residual[0] <= 1e-11
    assert Residuals(form, *point(1)).equations()[0] <= 1e-11
    assert certify(form, *point(1), 1e-8).residual[0] > 1e-3


def test_rejects_an_infeasible_point_and_nan():
    form, point = eigenvalue_problem(4)
    assert 1e-7 < certify(form, *point(0, 1 + 1e-6), 1e-8).residual[0] < 1e-5
    theta, partition, points = point(0)
    assert certify(form, theta, partition, points * np.nan, 1e-8).residual[0] == np.inf


def test_judges_against_the_data_of_the_points_own_time():
    form, point = eigenvalue_problem(4)
    theta, partition, points = point(0)
    assert certify(form, theta * [1, 1.001], partition, points, 1e-8).residual[0] > 1e-5


def test_a_loose_bound_hides_no_error_in_other_rows():
    t, x = cp.Parameter(), cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(np.array([1.0, 2, 3]) @ x + t), [cp.sum(x) == 1, x[:2] <= 1e9])
    prepared = for_span(problem, t, Span(0, 1), checked_options(None, 1e-8, None))
    sample, _ = prepared.path_solver.solve(0.0, True)
    spoilt = np.where(abs(sample.point) < 1e3, 1.001, 1) * sample.point
    verdict = certify(
        prepared.parametric.form, sample.theta[None], sample.partition, spoilt[None], 1e-8
    )
    assert sample.status == cp.OPTIMAL and verdict.residual[0] > 1e-5
