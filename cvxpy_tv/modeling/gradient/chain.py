"""The chain rule from an expression through the solution and the terms θ to the Parameters."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array, Matrix, largest, sums
from cvxpy_tv.conic.reduction import Weights
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.terms import Terms
from cvxpy_tv.modeling.evaluation import Evaluator, callback_value, leaf_value, stored_value
from cvxpy_tv.modeling.expressions import brief, dense_value
from cvxpy_tv.modeling.indexing import located
from cvxpy_tv.modeling.leaves import shown
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.sparse_values import nonzeros
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve, SampledTerms
from cvxpy_tv.tracking.derivatives import REACH, with_slope
from cvxpy_tv.tracking.sensitivity.base import ORTHOGONAL, Sensitivity

from .backward import DIFFERENCE_STEP, Backward, Function, densified, differences, one_row
from .parameters import add_terms, gradient_of

# Dependence on the choice among optima is tested this far from the chosen one, since an expression
# may be stationary just there.
DISPLACEMENT = 1e-4


def is_off_pattern(model: Model, expr: cp.Expression) -> bool:
    """Tell whether an expression reads entries of a matrix that the cone program does not hold."""
    if not any(variable in model.completions for variable in expr.variables()):
        return False
    for part in model.parts(expr):
        for extra in model.probe(part).extra:
            own = model.columns.of(extra.variable)
            if extra.imaginary.any() and len(own) == 1:
                return True
            if own[0].entries is not None and (located(extra.entries, own[0].entries) < 0).any():
                return True
    return False


class ChainRule:
    """The reverse sweep at one solved sample of a model whose Parameters are all live.

    It starts from the `expr` with these `weights`, or from nothing. `columns` holds the adjoint of
    the cone program's columns.
    """

    def __init__(
        self, model: Model, sample: Sample, expr: cp.Expression | None, weights: Array
    ) -> None:
        self._model, self._sample, self._terms = model, sample, model.terms.at(sample.t)
        self._start, self.columns = (expr, weights), np.zeros(model.columns.count)
        variables = [] if expr is None else expr.variables()
        small = [one for one in variables if not model.is_large_and_sparse(one)]
        values = [value[0, ...] for value in model.variables([sample], small)] if small else []
        known = dict(zip(map(id, small), values, strict=True))
        self._evaluate = Evaluator(self._terms.held_values() | known)
        self._is_large = len(small) < len(variables)
        self._backward = Backward(self._value, max(map(largest, values), default=1.0))
        if expr is not None:
            self._backward.add(expr, one_row(*nonzeros(weights)))
        for leaf, adjoint in self._backward.adjoints().items():
            if isinstance(leaf, cp.Variable):
                own = model.columns.select(leaf, adjoint)
                self.columns += sums(own.col, own.value.real, len(self.columns))

    @property
    def is_doubtful(self) -> bool:
        """Whether the sweep has met a kink, or anything that it could only take differences of."""
        return self._backward.is_doubtful

    def _value(self, node: cp.Expression) -> Matrix:
        if self._is_large and node.variables():
            return self._model.values([self._sample], node)[0, ...]
        with shown(self._terms.held if self._terms.has_callbacks else []):
            return self._evaluate(node)

    def weights(self) -> Weights:
        """Return the adjoint of θ and of the solution of the sample's form."""
        assert self._sample.form is not None
        start = Weights(np.zeros(self._terms.count), self.columns.copy(), np.zeros(0))
        return self._sample.form.transposed(self._model.reductions.transposed(start))

    def depends_on_choice(self, found: Sensitivity) -> bool:
        """Tell whether the expression differs among the optima, of which the sample is one."""
        if found.drift is None:
            return self._reads_unused_columns()
        step = DISPLACEMENT * (1 + largest(found.point)) / (largest(found.drift) or 1.0)
        sample = replace(self._sample, point=found.point + step * found.drift)
        displaced = ChainRule(self._model, sample, *self._start)
        return self._reads_unused_columns() or found.is_ambiguous(displaced.weights())

    def _reads_unused_columns(self) -> bool:
        """Tell whether the expression reads a part of a variable that the problem never does."""
        start = Weights(np.zeros(0), self.columns.copy(), np.zeros(0))
        adjoint = self._model.presolved.transposed(start).x
        return largest(np.delete(adjoint, self._model.reading.used)) > ORTHOGONAL * largest(adjoint)

    def gradient(
        self, theta: Array, of_theta: Array, scales: dict[cp.Parameter, float]
    ) -> dict[cp.Parameter, Matrix]:
        """End the sweep with the adjoint of the form's θ, for the Parameters that have `scales`.

        A difference moves a Parameter by a small share of its scale, and to that side.
        """
        backward, form, count = self._backward, self._sample.form, self._terms.count
        assert form is not None
        add_terms(backward, self._terms, theta[:count], of_theta[:count])
        if len(theta) > count:  # the entries of a moving face

            def of_face(terms: Terms) -> Array:
                return form.extended(terms(np.zeros(1)))[0, count:]

            self._by_differences(of_face, of_theta[count:], scales)
        for leaf, adjoint in backward.adjoints().items():
            if isinstance(leaf, cp.CallbackParam):
                self._through_callback(leaf, densified(adjoint, leaf.shape), scales)
        found = backward.adjoints()
        return {one: gradient_of(one, found.get(one, Tensor.joined([]))) for one in scales}

    def _through_callback(
        self, callback: cp.CallbackParam, adjoint: Array, scales: dict[cp.Parameter, float]
    ) -> None:
        with shown(self._terms.held) as view:
            callback_value(callback)
        read = {one: scale for one, scale in scales.items() if id(one) in view.read}
        if not all(read.values()):
            raise ValueError(
                f"{brief(callback)} is known at one time only, so it has no derivative in t. Track "
                "a span of some length, or advance the tracker first."
            )
        self._by_differences(
            lambda terms: terms.values(callback, np.zeros(1), [{}])[0], adjoint, read
        )

    def _by_differences(
        self, function: Callable[[Terms], Array], adjoint: Array, scales: dict[cp.Parameter, float]
    ) -> None:
        """Pass an adjoint to Parameters through a function of the terms that hold their values."""
        held = dict(self._terms.held)
        for parameter, scale in scales.items():

            def of_value(value: Array, parameter: cp.Parameter = parameter) -> Array:
                changed = held | {parameter: stored_value(parameter, value)}
                return function(self._terms.holding(list(changed.items()), {}))

            value = dense_value(leaf_value(parameter, held[parameter]))
            found = scalar_slope(of_value, value, scale, adjoint) if value.size == 1 else None
            if found is None:
                steps = np.full(value.shape, DIFFERENCE_STEP * (scale or 1.0))
                found = differences(of_value, value, steps, adjoint)
            self._backward.add(parameter, one_row(*nonzeros(found)))
            self._backward.is_doubtful = True


def scalar_slope(function: Function, value: Array, scale: float, adjoint: Array) -> Array | None:
    """Return the adjoint of a real number by interpolation, which finds its own step."""

    def sampled(numbers: Array) -> Array:
        return np.array([np.sum(adjoint * function(np.full(value.shape, s))).real for s in numbers])

    if np.iscomplexobj(value) or not scale:
        return None
    curve = InterpolatedCurve(SampledTerms(sampled, 1))
    found = with_slope(curve, value.item(), value.item() + REACH * scale)
    return None if found is None else np.full(value.shape, found[1, 2])
