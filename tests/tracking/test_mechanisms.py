"""For each special mechanism, a path that takes more factorizations without it."""

import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.solvers import descent, interior_point
from cvxpy_tv.tracking.methods import series
from cvxpy_tv.tracking.stepping import follower

from ..checks import track
from ..models import hard, zoo

MODELS = {**zoo.MODELS, "small_sparse_pca": hard.sparse_pca, "assignment": hard.assignment}
RESPLIT = Partition.resplit


def never_sticky(partition, point, z, sticky):
    return RESPLIT(partition, point, z, sticky=False)


@pytest.mark.parametrize(
    ("model", "method", "owner", "name", "switched_off"),
    [
        ("partition_bound", tv.Series(), Partition, "resplit", never_sticky),
        ("ppt_energy_with_marginal", tv.Series(), follower, "DELAYS", (1.0,)),
        ("ppt_energy_with_marginal", tv.Series(), follower, "ARRIVED", np.inf),
        ("small_sparse_pca", tv.Series(), series, "STRIDE_DECAY", 0.0),
        ("assignment", tv.Resolve(), interior_point, "EAGER_ITERATIONS", np.inf),
        ("fiedler_no_slater", tv.Central(), descent, "OPTIMUM_BREADTH", 1e20),
        ("phaselift", tv.Central(), descent, "LEAST_ROOM", descent.CURVED_ROOM),
        ("lyapunov_decay_rate", tv.Central(), descent, "MOST_CORRECTORS", 1),
    ],
)
def test_a_mechanism_saves_factorizations(model, method, owner, name, switched_off, monkeypatch):
    with_it = track(MODELS[model](), 31, method=method)
    monkeypatch.setattr(owner, name, switched_off)
    without = track(MODELS[model](), 31, method=method)
    assert with_it.success and with_it.stats.factorizations < without.stats.factorizations


def test_pivots_that_return_to_the_same_ranks_are_given_up():
    assert track(MODELS["lovasz_theta"](), 31, method=tv.Series()).stats.factorizations <= 20
