"""The sizes against which the certificate measures errors. They do not depend on our scaling.

An equation Σⱼ aⱼ·xⱼ = b is measured against |b| + Σⱼ |aⱼ·xⱼ|, as in the componentwise backward
error of Oettli and Prager (Numer. Math. 6, 1964). Where all those terms vanish at the solution, no
solver could meet that. So a floor is added, as by Arioli, Demmel and Duff (SIAM J. Matrix Anal.
Appl. 10, 1989).

The floor is the size that the terms would have with each unknown at its *unit*. It shrinks with the
equation's coefficients, and it never exceeds the user's own 1. The columns of A, which are the
equations of Z, are measured in the same way, with the multipliers as their unknowns.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .form import MET_WITHOUT_VARIABLES, DataBatch, ScaledForm
from .moving import Magnitudes
from .scaling import DATA_ROUNDING

# Where a sum is less than this share of its terms, they count only with that share.
CANCELLING = 1e-4


@dataclass(frozen=True)
class EquationSizes:
    """The magnitudes of the constants of some equations, of all their terms, and their floors."""

    constants: Array
    terms: Array
    floors: Array

    @property
    def total(self) -> Array:
        return self.terms + self.floors

    @property
    def visibility(self) -> Array:
        """The largest share that a constant has in the terms of its equation."""
        return (self.constants / (self.terms + np.finfo(float).tiny)).max(axis=1)


class Sizes:
    """The sizes of the `rows` and the `columns` of A, for a batch of points.

    `x` holds the sizes of the entries of X, and `x_floors` about the changes of them that their
    rows would notice. Like the columns, they are on the support, with p and q for rotated cones.
    """

    def __init__(self, form: ScaledForm, data: DataBatch, x: Array, y: Array) -> None:
        A, ones, layout = form.magnitudes(data.theta), form.ones, form.layout
        self.x = form.cones.entry_sizes(np.abs(layout.rotated(x)))
        b, c = np.abs(data.b), np.abs(layout.rotated(data.c[:, form.cones.support]))

        # A constant such as 1 − t implies its units by its terms, also where those cancel.
        b_terms, c_terms = form.constant_terms(data.theta)

        products = A.image(self.x)
        # A slack only takes up what the other terms leave, and adds nothing to the floor.
        units = np.where(form.is_slack, 0.0, _units_of_x(form, A, b_terms, b_terms + products))
        self.rows = _with_floors(b, b + products, A.image(units), ones.rows, not form.dual_reading)
        effects = A.adjoint(1 / self.rows.total) / np.maximum(A.counts, 1)
        self.x_floors = 1 / np.maximum(effects, 1 / ones.x)

        # A multiplier's unit is the size at which its row has an even share in the value.
        value = np.vecdot(c + CANCELLING * c_terms, self.x + self.x_floors) + np.vecdot(
            b, np.abs(y)
        )
        value[~form.has_cost(data.c)] = np.inf
        units = np.minimum(value[:, None] / (form.m * self.rows.total), ones.y)
        terms = c + A.adjoint(np.abs(y))
        self.columns = _with_floors(c, terms, A.adjoint(units), ones.columns, form.dual_reading)


def _units_of_x(form: ScaledForm, A: Magnitudes, b: Array, terms: Array) -> Array:
    """Return the size at which each entry of X would matter in its rows, up to the user's 1.

    Only a row with a constant implies a size. An entry in none takes the largest of all units.
    """
    ones = form.ones
    implied, given = A.mean_ratios(terms) / ones.x, b / ones.rows
    is_anchored = A.adjoint(1.0 * (given > DATA_ROUNDING * given.max(axis=1, keepdims=True))) > 0
    largest = np.where(is_anchored.any(axis=1), implied.max(axis=1), 1.0)
    return np.minimum(np.where(is_anchored, implied, largest[:, None]), 1) * ones.x


def _with_floors(
    constants: Array, terms: Array, floors: Array, one: Array, are_constraints: bool
) -> EquationSizes:
    """Cap the floors at the user's 1, which is also that of an equation with nothing in it."""
    is_void = (floors == 0) & (terms <= MET_WITHOUT_VARIABLES * are_constraints * one)
    return EquationSizes(constants, terms, np.where(is_void, one, np.minimum(floors, one)))
