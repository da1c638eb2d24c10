"""The constraints that the attributes of a variable stand for."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.expressions import dense_value


def attribute_constraints(variable: cp.Variable) -> list[cp.Constraint]:
    """Return the cones and bounds that a variable's attributes stand for.

    A bound has the shape of the variable even if some of it is infinite, so that an event names
    the right entry.
    """
    attributes = variable.attributes
    constraints: list[cp.Constraint] = []
    if attributes["nonneg"] or attributes["pos"]:
        constraints.append(variable >= 0)
    if attributes["nonpos"] or attributes["neg"]:
        constraints.append(variable <= 0)
    if variable.bounds is not None:
        lower, upper = variable.bounds
        if (lower := full_bound(lower, -np.inf)) is not None:
            constraints.append(variable >= lower)
        if (upper := full_bound(upper, np.inf)) is not None:
            constraints.append(variable <= upper)
    return constraints + declared_cone(variable)


def declared_cone(variable: cp.Variable) -> list[cp.Constraint]:
    """Return the cone of a variable that is declared semidefinite, as a list of one or none."""
    if variable.attributes["PSD"]:
        return [PSD(variable)]
    return [PSD(-variable)] if variable.attributes["NSD"] else []


def full_bound(bound: object, infinity: float) -> cp.Expression | Array | None:
    """Return a variable's bound with `infinity` where there is none, or None if that is all."""
    if isinstance(bound, cp.Expression):
        return bound
    if sp.issparse(bound):
        listed = sp.coo_array(bound)
        listed.sum_duplicates()
        full = np.full(listed.shape, infinity)
        full[listed.coords] = listed.data
    else:
        full = dense_value(bound)
    return None if np.all(full == infinity) else full
