"""Joins on arrays of integer indices."""

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.validation import require_entries


def matches(keys: Array, table: Array) -> tuple[Array, Array]:
    """Return all pairs of positions at which `keys` and `table` hold the same nonnegative integer.

    This is a database's inner join. The pairs are sorted by their position in `keys`.
    """
    counts = np.bincount(table, minlength=keys.max(initial=0) + 1)
    order = table.argsort(kind="stable")
    run_starts = counts.cumsum() - counts  # where each integer begins in the sorted table
    found = counts[keys]
    require_entries(int(found.sum()), "coefficients")
    first_pair = found.cumsum() - found
    in_keys = np.repeat(np.arange(len(keys)), found)
    in_sorted_table = np.arange(len(in_keys)) + np.repeat(run_starts[keys] - first_pair, found)
    return in_keys, order[in_sorted_table]


def distinct(*columns: Array) -> tuple[tuple[Array, ...], Array]:
    """Return the distinct rows of a table of integers, and which of them each row is."""
    sizes = [int(column.max()) + 1 for column in columns]
    keys, which = np.unique(np.ravel_multi_index(columns, sizes), return_inverse=True)
    return np.unravel_index(keys, sizes), which
