"""Where the atoms that only move entries take them from and put them, by arithmetic on indices.

Entries are numbered in C order. No array as large as an atom or its argument is formed, so these
maps serve a few entries of a huge matrix. Each returns −1 for an entry that has no counterpart.
"""

import math

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.vstack import Vstack

from cvxpy_tv.conic.arrays import Array, positions

STACKS = (Hstack, Vstack, Concatenate)
# These put each entry of an argument in at most one place, and so have `destinations`.
ONE_TO_ONE = (index, reshape, transpose, diag_mat, diag_vec, *STACKS)
# These have `origins`.
TRACEABLE = (*ONE_TO_ONE, special_index)


def origins(atom: cp.Expression, entries: Array) -> Array:
    """Return the origin of these entries of an atom, among its arguments laid end to end."""
    shape = atom.args[0].shape
    if isinstance(atom, STACKS):
        layers, widths = stack_widths(atom)
        layer, within = np.divmod(entries, widths.sum())
        k = np.searchsorted(widths.cumsum(), within, side="right")
        before = (widths.cumsum() - widths)[k]
        return layers * before + layer * widths[k] + within - before
    if isinstance(atom, index):
        picks = picked_indices(atom)
        at = np.unravel_index(entries, [len(pick) for pick in picks])
        return np.ravel_multi_index([pick[k] for pick, k in zip(picks, at, strict=True)], shape)
    if isinstance(atom, special_index):
        return reshaped(atom._select_mat.flat[entries], (math.prod(shape),), shape, "F")
    if isinstance(atom, reshape):
        return reshaped(entries, atom.shape, shape, atom.order)
    if isinstance(atom, transpose):
        return transposed(entries, atom.shape, np.argsort(axis_order(atom)))
    if isinstance(atom, diag_mat):
        return onto_diagonal(entries, shape[1], atom.k)
    return along_diagonal(entries, atom.shape[1], atom.k)


def destinations(atom: cp.Expression, k: int, entries: Array) -> Array:
    """Return the entries of an atom that these entries of its argument k become."""
    shape = atom.args[k].shape
    if isinstance(atom, STACKS):
        _, widths = stack_widths(atom)
        layer, within = np.divmod(entries, max(widths[k], 1))
        return layer * widths.sum() + widths[:k].sum() + within
    if isinstance(atom, index):
        picks = picked_indices(atom)
        axes = zip(shape, picks, np.unravel_index(entries, shape), strict=True)
        at = np.array([positions(length, pick)[own] for length, pick, own in axes])
        found = np.ravel_multi_index(tuple(at), [len(pick) for pick in picks], mode="clip")
        return np.where((at >= 0).all(axis=0), found, -1)
    if isinstance(atom, reshape):
        return reshaped(entries, shape, atom.shape, atom.order)
    if isinstance(atom, transpose):
        return transposed(entries, shape, axis_order(atom))
    if isinstance(atom, diag_mat):
        return along_diagonal(entries, shape[1], atom.k)
    return onto_diagonal(entries, atom.shape[1], atom.k)


def stack_widths(atom: cp.Expression) -> tuple[int, Array]:
    """Return in how many layers a stack is laid, and how many entries each argument has in one."""
    if isinstance(atom, Concatenate):
        axis = atom.axis or 0
    else:
        axis = 1 if isinstance(atom, Hstack) and atom.ndim > 1 else 0
    layers = math.prod(atom.shape[:axis])
    return layers, np.array([arg.size // layers for arg in atom.args])


def picked_indices(atom: index) -> list[Array]:
    """Return the indices that a slicing keeps along each axis of its argument."""
    shape = atom.args[0].shape
    picks = []
    for along in np.indices(shape, sparse=True):
        view = np.asarray(np.broadcast_to(along, shape)[atom._orig_key])
        # The view repeats itself along the axes whose stride is zero.
        picks.append(view[tuple(slice(None) if step else 0 for step in view.strides)].ravel())
    return picks


def reshaped(entries: Array, shape: tuple[int, ...], to: tuple[int, ...], order: str) -> Array:
    """Return where entries of an array go when it is reshaped in C or Fortran order."""
    if order == "C" or math.prod(shape) == 1:
        return entries
    by_columns = np.ravel_multi_index(np.unravel_index(entries, shape), shape, order="F")
    return np.ravel_multi_index(np.unravel_index(by_columns, to, order="F"), to)


def axis_order(atom: transpose) -> Array:
    """Return for each axis of a transpose the axis of the argument that it was."""
    return np.arange(atom.ndim)[::-1] if atom.axes is None else np.array(atom.axes) % atom.ndim


def transposed(entries: Array, shape: tuple[int, ...], axes: Array) -> Array:
    """Return where entries of an array go when its axes are put in this order."""
    at = np.unravel_index(entries, shape)
    return np.ravel_multi_index([at[axis] for axis in axes], [shape[axis] for axis in axes])


def onto_diagonal(entries: Array, columns: int, k: int) -> Array:
    """Return the entries of a matrix that stand at these places of its diagonal k."""
    return entries * (columns + 1) + (k if k >= 0 else -k * columns)


def along_diagonal(entries: Array, columns: int, k: int) -> Array:
    """Return the places of entries of a matrix along its diagonal k."""
    i, j = np.divmod(entries, columns)
    return np.where(j - i == k, np.minimum(i, j), -1)
