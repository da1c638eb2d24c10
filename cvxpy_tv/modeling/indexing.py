"""Joins on arrays of integer indices."""

import numpy as np

from cvxpy_tv.conic.arrays import Array


def matches(keys: Array, table: Array) -> tuple[Array, Array]:
    """All pairs of positions at which `keys` and `table` hold the same nonnegative integer."""
    counts = np.bincount(table, minlength=keys.max(initial=0) + 1)
    order, starts, found = table.argsort(kind="stable"), counts.cumsum() - counts, counts[keys]
    left = np.repeat(np.arange(len(keys)), found)
    return left, order[
        np.arange(len(left)) + np.repeat(starts[keys] - found.cumsum() + found, found)
    ]
