"""The values that the user has put into the variables, as one side of the standard form."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxpy_tv.conic.arrays import Array, consecutive, sums
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.reduction import Solution, Weights
from cvxpy_tv.modeling.evaluation import leaf_value
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.sparse_values import values_at
from cvxpy_tv.tracking.start import Variables

# The reductions have so few singular values that this many iterations invert them.
ITERATIONS = 8


def given_columns(model: Model) -> tuple[Array, Array]:
    """Return the columns of the cone program that have finite values, and those values."""
    count = model.columns.count
    totals, weights = np.zeros((2, count))
    for variable in model.problem.variables():
        if variable._value is None:
            continue
        value = leaf_value(variable, variable._value)
        for part in model.columns.of(variable):
            entries = np.arange(variable.size) if part.entries is None else part.entries
            totals += sums(
                part.column, (values_at(value, entries) * part.weight.conj()).real, count
            )
            weights += sums(part.column, np.abs(part.weight), count)
    known = np.flatnonzero((weights > 0) & np.isfinite(totals))
    return known, totals[known] / weights[known]


def given_variables(model: Model, problem: Snapshot) -> Variables | None:
    """Return the variables' values in the units of a form, or None if they have none.

    A matrix that the form has cut into pieces cannot be placed, and neither gives a start.
    """
    known, values = given_columns(model)
    if not len(known) or problem.form.cut.pieces:
        return None
    form, reading, theta = problem.form, model.reading, problem.data.theta

    def solution(both: Array) -> Solution:
        y, x = np.split(both[None], [form.m], axis=1)
        return Solution(theta, x, y, with_duals=False)

    def transposed(adjoint: Array) -> Array:
        start = Weights(0 * theta[0], sums(known, adjoint, model.columns.count), np.zeros(0))
        found = model.reductions.transposed(start)
        return np.append(found.y, found.x)

    size = form.m + form.layout.blocks.size
    offset = model.reductions.invert(solution(np.zeros(size))).x[0, known]
    inverse = LinearOperator(
        (len(known), size),
        lambda both: model.reductions.invert(solution(both)).x[0, known] - offset,
        transposed,
        dtype=float,
    )
    found = solution(lsqr(inverse, values - offset, 0, 1e-12, 1e-12, iter_lim=ITERATIONS)[0])
    if not form.dual_reading:  # the slacks of the inequalities follow from the variables
        rows = reading.program.tensor.apply(
            theta, reading.invert(found).x, reading.program.size + 1
        )
        found.x[:, form.cones.free :] = rows[:, reading.cone_rows]
    scaled = form.scaled(found)
    return Variables(scaled.x[0], scaled.y[0], dict(whole_matrices(model, form)))


def whole_matrices(model: Model, form: ScaledForm) -> Iterator[tuple[int, Array]]:
    """Yield the index and the scaled value of each block of a variable that has a pattern."""
    blocks, entries = form.layout.blocks, form.layout.entries
    spans = consecutive(blocks.matrix_sizes, blocks.vector_size)
    for variable, completion in model.completions.items():
        if isinstance(variable, cp.Variable) and variable._value is not None:
            for block in completion.blocks:
                own = spans[block.index]
                roots = np.sqrt(form.scaling.x_units[own][entries.i[own] == entries.j[own]])
                X = variable._value[np.ix_(block.vertices, block.vertices)] / block.weight
                X = X.astype(complex) if blocks.psd[block.index][1] else X.real
                yield block.index, X / np.outer(roots, roots)
