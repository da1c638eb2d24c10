"""Small questions about CVXPY's expressions: their names and their values."""

import numpy as np

from cvxpy_tv.conic.arrays import Array, dense


def brief(thing: object, limit: int = 60) -> str:
    """Return a name for a CVXPY object that fits in a line."""
    text = " ".join(str(thing).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"


def dense_value(value: object) -> Array:
    """Return a number, an array or a sparse matrix as a dense array."""
    return dense(value) if hasattr(value, "toarray") else np.asarray(value)
