"""The objective's value without the rounding that the cone of a square adds to it.

Where ‖w‖² ≤ s is far smaller than its cone was balanced for, s is a difference of large numbers,
while w keeps its digits. So each s gives way to ‖w‖², at the price of its multiplier.
"""

import numpy as np

from cvxpy_tv.conic.arrays import Array, positions
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.model import Model


def direct_values(model: Model, samples: list[Sample]) -> Array:
    """Return the value of each solved sample of a model that has a rotation, as a minimum."""
    program, rotation = model.program, model.rotation
    assert rotation is not None
    place = positions(program.size + 1, rotation.first)[model.presolved.twin]
    cones = [block.rows for block in program.soc if place[block.rows[0]] >= 0]
    first, residuals = np.array([rows[0] for rows in cones]), [rows[2:] for rows in cones]
    starts = np.cumsum([0, *map(len, residuals[:-1])])
    sign, values = rotation.sign[place[first]], []
    for batch in model.batches(samples):
        columns = model.presolved.with_epigraphs(batch.theta, model.columns_of(batch))
        rows, y = program.tensor.apply(batch.theta, columns, program.size + 1), model.rows_of(batch)
        squares = np.add.reduceat(rows[:, np.concatenate(residuals)] ** 2, starts, axis=1)
        head, second = rows[:, first], sign * rows[:, first + 1]
        slack = head - second - squares / (head + second)
        price = (y[:, first] - sign * y[:, first + 1]) / 2
        values.append(rows[:, -1] - np.vecdot(price, slack))
    return np.concatenate(values)
