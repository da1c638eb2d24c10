"""Joins on arrays of integer indices."""

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.validation import require_entries

# Integers are counted in a table up to this many for each one listed, and beyond that searched for.
TABLE_PER_ITEM = 16
SMALL_TABLE = 4096


def matches(keys: Array, table: Array) -> tuple[Array, Array]:
    """Return all pairs of positions at which `keys` and `table` hold the same nonnegative integer.

    This is a database's inner join. The pairs are sorted by their position in `keys`.
    """
    order = table.argsort(kind="stable")
    top = max(keys.max(initial=0), table[order[-1]] if len(table) else 0)
    if top <= SMALL_TABLE + TABLE_PER_ITEM * (len(keys) + len(table)):
        counts = np.bincount(table, minlength=top + 1)
        found = counts[keys]
        run_starts = (counts.cumsum() - counts)[keys]  # where each key begins in the sorted table
    else:
        run_starts = np.searchsorted(table[order], keys)
        found = np.searchsorted(table[order], keys, side="right") - run_starts
    require_entries(int(found.sum()), "coefficients")
    first_pair = found.cumsum() - found
    in_keys = np.repeat(np.arange(len(keys)), found)
    in_sorted_table = np.arange(len(in_keys)) + np.repeat(run_starts - first_pair, found)
    return in_keys, order[in_sorted_table]


def located(keys: Array, table: Array) -> Array:
    """Return the position of each key in a sorted table without repeats, or −1 if it is absent."""
    if not len(table):
        return np.full(len(keys), -1)
    at = np.minimum(np.searchsorted(table, keys), len(table) - 1)
    return np.where(table[at] == keys, at, -1)


def sorted_set(integers: Array) -> Array:
    """Return the distinct integers in order. For many, `np.unique` is much slower as it hashes."""
    ordered = np.sort(integers)
    is_first = np.ones(len(ordered), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]


def distinct(*columns: Array) -> tuple[tuple[Array, ...], Array]:
    """Return the distinct rows of a table of integers, and which of them each row is."""
    sizes = [int(column.max()) + 1 for column in columns]
    keys, which = np.unique(np.ravel_multi_index(columns, sizes), return_inverse=True)
    return np.unravel_index(keys, sizes), which
