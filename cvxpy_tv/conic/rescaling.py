"""New units for a form whose data, or whose solution, have outgrown its scaling."""

import numpy as np

from .arrays import Array
from .form import ScaledForm
from .scaling import Scaling, balance, equilibrate

# A scaling is reconsidered when the size of some data has changed by this factor.
DRIFT = 1e3
# It is replaced if that changes the unit of some entry of x or y by this factor.
OTHER_UNITS = 30.0


def _sizes_at(form: ScaledForm, theta: Array, of_terms: bool = False) -> Array:
    """Return the sizes of the moving terms of b and of C, and those of A's rows and columns."""
    sizes = [(form.term_sizes * np.abs(theta))[:, 1:].max(axis=1)]
    if form.moving:
        A = form.magnitudes(theta[None], of_terms)
        sizes += [A.image(1.0 * ~form.is_slack[None])[0], A.adjoint(np.ones((1, form.m)))[0]]
    return np.concatenate(sizes)


def has_drifted(form: ScaledForm, theta: Array) -> bool:
    """Tell whether the data at θ are far from those that the whole form was scaled for."""
    form = form.whole
    if form.scaled_for is None:
        form.scaled_for = _sizes_at(form, form.typical, of_terms=True)
    now, then = _sizes_at(form, theta[: len(form.typical)]), form.scaled_for
    return bool(np.any((now > DRIFT * then) | ((now < then / DRIFT) & (now > 0))))


def refitted(form: ScaledForm, theta: Array) -> ScaledForm | None:
    """Return the whole form in other units if the data have drifted so far as to need them."""
    if not has_drifted(form, theta):
        return None
    whole, theta = form.whole, theta[: len(form.whole.typical)]
    if (new := rescaled(whole, theta)) is None:
        whole.scaled_for = _sizes_at(whole, theta)
    return new


def rescaled(form: ScaledForm, theta: Array) -> ScaledForm | None:
    """Return the form in the units of the data at θ alone; None if those are nearly its own."""
    scaling = equilibrate(form.cut.split.frozen(theta), np.ones(1), form.layout)
    return _in_units(form, theta, scaling)


def balanced(form: ScaledForm, theta: Array, x: Array, y: Array) -> ScaledForm | None:
    """Return the form in the units of a rough solution; None if those are nearly its own."""
    frozen, compact = form.cut.split.frozen(theta), form.layout.pack(x)
    with np.errstate(all="ignore"):
        return _in_units(form, theta, balance(frozen, form.layout, form.scaling, compact, y))


def _in_units(form: ScaledForm, theta: Array, scaling: Scaling) -> ScaledForm | None:
    if not OTHER_UNITS < scaling.distance(form.scaling) < np.inf:
        return None
    new = ScaledForm(form.coefficients, np.abs(theta), scaling, face=form.face)
    new.scaled_for = _sizes_at(new, theta)
    return new
