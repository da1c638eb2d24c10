"""The arithmetic on indices agrees with what each atom does to a numbered array."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_tv.modeling import moves

X, Y, T, x = (cp.Variable(shape) for shape in ((4, 4), (4, 2), (2, 3, 4), 4))
ATOMS = [
    *(X[1], X[1:, ::-2], X[2, 3], X[:, -1], T[1, :, 1:3], T[:, 2], X[[0, 3, 3], [1, 1, 2]]),
    *(Y.T, cp.transpose(T, (1, 2, 0)), cp.transpose(T, (-1, 0, 1)), T[:, [2, 0]]),
    *(cp.reshape(T, (6, 4), order=order) for order in "CF"),
    *(cp.diag(v, k) for v in (X, x) for k in (-2, 0, 1)),
    *(cp.hstack([X, Y]), cp.hstack([x, x]), cp.hstack([T, T]), cp.vstack([X, x, Y.T])),
    *(cp.concatenate([T, T], axis) for axis in (0, 2, None)),
]


@pytest.mark.parametrize("atom", ATOMS, ids=range(len(ATOMS)))
def test_origins_and_destinations(atom):
    starts = np.cumsum([0] + [arg.size for arg in atom.args])
    numbers = [
        s + 1 + np.arange(a.size).reshape(a.shape) for a, s in zip(atom.args, starts, strict=False)
    ]
    expected = np.ravel(atom.numeric(numbers)) - 1
    assert moves.origins(atom, np.arange(atom.size)).tolist() == expected.tolist()
    if isinstance(atom, moves.ONE_TO_ONE):
        places = [moves.destinations(atom, k, np.arange(a.size)) for k, a in enumerate(atom.args)]
        places = np.concatenate(places)
        found = np.full(atom.size, -1)
        found[places[places >= 0]] = np.flatnonzero(places >= 0)
        assert found.tolist() == expected.tolist()
