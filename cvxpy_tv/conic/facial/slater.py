"""The two problems that tell whether there are Slater points, which lie inside the cone."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.coefficients import Coefficients
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.scaling import Scaling
from cvxpy_tv.conic.tensor import Tensor


def slater_problem(problem: Snapshot, of_z: bool) -> ScaledForm:
    """Build a constant problem, in the units of the snapshot, with one more nonnegative variable.

    The largest τ ≤ 1 with a feasible X ⪰ τ·I is one minus its value. If it is `of_z`, its value is
    the largest such τ for Z.
    """
    layout = problem.form.layout
    entries, blocks = layout.entries, layout.blocks
    flat = problem.form.explicit(problem)
    mirrored = flat[:, entries.lower].multiply(entries.sign)
    A = (flat[:, entries.upper] + mirrored).multiply(0.5 / entries.weight)  # compact columns
    identity = entries.pack(problem.cones.identity())
    b, one = problem.b[:, None], np.ones((1, 1))
    # The block columns belong to X, to the new variable and to b. The last row is the cost.
    rows: list[list]
    if of_z:
        cost = entries.pack(problem.c)[None]
        rows = [[A, None, 0 * b], [identity[None], one, one], [cost, one, None]]
    else:
        image = np.reshape(A @ identity, (-1, 1))
        rows = [[A, -image, b - image], [None, one, None]]
    parts = [[None if part is None else sp.coo_array(part) for part in row] for row in rows]
    whole = sp.block_array(parts).tocoo()
    # The new variable joins the orthant, at the end of the linear ones.
    column = np.concatenate((np.arange(blocks.size), [blocks.linear, blocks.size + 1]))
    column[blocks.linear : blocks.size] += 1
    row, m = whole.row.astype(int), whole.shape[0] - 1
    tensor = Tensor(row, column[whole.col], np.zeros_like(row), whole.data)
    blocks = replace(blocks, nonneg=blocks.nonneg + 1, rotated=())
    return ScaledForm(
        Coefficients(tensor, m, blocks, False), np.ones(2), Scaling.identity(m, blocks)
    )
