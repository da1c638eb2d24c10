"""Equations that the user wrote more than once."""

import numpy as np
from cvxpy.constraints import Equality, Zero

from cvxpy_tv.modeling.model import Model


def repeats_equations(model: Model) -> bool:
    """Tell whether the user wrote an equation twice. Mirrored matrix entries do not count."""
    twin = model.presolved.twin
    for placed in model.placed:
        if isinstance(placed.constraint, Equality | Zero):
            rows = np.arange(placed.rows.start, placed.rows.stop)
            shape = placed.constraint.shape
            is_square = len(shape) >= 2 and shape[-1] == shape[-2]
            mirror = rows.reshape(-1, *shape[-2:]).swapaxes(1, 2).ravel() if is_square else rows
            if ((twin[rows] != rows) & (twin[rows] != mirror)).any():
                return True
    return False
