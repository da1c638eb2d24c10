"""Changes and gradients of Parameters, which keep to their symmetry, pattern and field."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix, largest, sums
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.terms import Source, Terms
from cvxpy_tv.modeling.compile.variables import declared_entries, independent_entries
from cvxpy_tv.modeling.expressions import brief, dense_value
from cvxpy_tv.modeling.indexing import located
from cvxpy_tv.modeling.sparse_values import assembled, nonzeros, values_at

from .backward import Backward, one_row

# A change has the structure of its Parameter if projecting it moves it by less than this share.
STRUCTURED = 1e-8


def projected(parameter: cp.Parameter, entries: Array, values: Array) -> Matrix:
    """Project the array with these entries on the structure of a Parameter."""
    is_listed, pieces = declared_entries(parameter) is not None, []
    for unit in [1.0] * (not parameter.is_imag()) + [1j] * parameter.is_complex():
        own = independent_entries(parameter, imaginary=unit == 1j)
        at = entries if len(own.entry) == parameter.size else located(entries, own.entry)
        parts = (own.sign[at] * (values / unit).real)[at >= 0] if own.count else np.zeros(0)
        means = sums(own.number[at[at >= 0]], parts, own.count) / np.bincount(own.number)
        pieces.append((own.entry, unit * own.sign * means[own.number]))
    if is_listed:
        return assembled(pieces, parameter.shape)
    total = np.zeros(parameter.size, complex if parameter.is_complex() else float)
    for listed, numbers in pieces:
        total[listed] += numbers
    return total.reshape(parameter.shape)


def as_stored(parameter: cp.Parameter, value: Matrix) -> Matrix:
    """Return a value of the right structure in the form in which CVXPY stores it."""
    if parameter.sparse_idx is None:
        return value
    return values_at(value, np.ravel_multi_index(parameter.sparse_idx, parameter.shape))


def checked_rate(parameter: cp.Parameter, change: Any) -> Matrix:
    """Return the user's change of a Parameter as CVXPY would store it, or say what is wrong."""
    name = f"The change of {brief(parameter)}"
    value = change if sp.issparse(change) else np.asarray(change)
    if value.dtype.kind not in "biufc" or value.shape != parameter.shape:
        raise ValueError(f"{name} must be numbers of the shape {parameter.shape}.")
    entries, numbers = nonzeros(value)
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} holds NaN or Inf. Replace it by a number.")
    kept = projected(parameter, entries, numbers.astype(complex))
    if largest(nonzeros(kept - value)[1]) > STRUCTURED * largest(numbers):
        raise ValueError(
            f"{name} must keep that Parameter's structure: it is real, symmetric, Hermitian, "
            "diagonal or sparse if the Parameter is."
        )
    return as_stored(parameter, kept)


def random_rate(parameter: cp.Parameter, value: Matrix, rng: np.random.Generator) -> Matrix:
    """Return a change of about the size of each entry, which keeps a declared sign at first."""
    entries = declared_entries(parameter)
    entries = np.arange(parameter.size) if entries is None else entries
    sizes = np.abs(values_at(value, entries))
    real, imaginary = rng.standard_normal((2, len(entries)))
    sign = parameter.is_nonneg() - parameter.is_nonpos()
    if sign:
        real = np.where(sizes > 0, real, sign * (1 + np.abs(real)))
    # An entry that is all but zero moves like the others, unless it has a sign to keep.
    sizes = np.where(sizes > (not sign) * STRUCTURED * largest(sizes), sizes, largest(sizes) or 1.0)
    return as_stored(parameter, projected(parameter, entries, sizes * (real + 1j * imaginary)))


def room(bounds: tuple[float, float], value: Matrix, rate: Matrix) -> Array:
    """Return how long a real value can move at this rate within the bounds: backwards, and on."""
    entries, rates = nonzeros(rate)
    entries, rates = entries[rates != 0], rates[rates != 0].real
    start = values_at(value if sp.issparse(value) else dense_value(value), entries).real
    times = np.sort([(bound - start) / rates for bound in bounds], axis=0)
    return np.array([-times[0].max(initial=-np.inf), times[1].min(initial=np.inf)]).clip(0)


def add_terms(backward: Backward, terms: Terms, theta: Array, gradient: Array) -> None:
    """Take a gradient in the terms θ back through their products and their sources."""
    gradient = gradient.copy()
    for term, left, right in reversed(terms.products):
        for one, other in ((left, right), (right, left)):
            gradient += sums(one, gradient[term] * theta[other], len(gradient))
    for source in terms.sources:
        assert isinstance(source, Source)
        parts = (source.real, source.imaginary)[: 1 + source.expr.is_complex()]
        entries = [np.arange(at.stop) if isinstance(at, slice) else at for at in parts]
        units = np.repeat((1.0, -1j)[: len(parts)], [len(own) for own in entries])
        own = gradient[source.start : source.start + source.size]
        backward.add(source.formula, one_row(np.concatenate(entries), units * own))


def gradient_of(parameter: cp.Parameter, adjoint: Tensor) -> Matrix:
    """Return the g of a Parameter's structure for which Re⟨g, dp⟩ is what the adjoint selects."""
    return projected(parameter, adjoint.col, adjoint.value.conj())
