"""A model that is tracked on the face which holds all its feasible points."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.facial.exposing import Exposing
from cvxpy_tv.conic.facial.reduction import FacialReduction
from cvxpy_tv.conic.form import DataBatch, ScaledForm
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.conic.scaling import Scaling
from cvxpy_tv.modeling.compile.terms import TermRange, Terms
from cvxpy_tv.modeling.recover.batch import Batch

from .model import Model


class FaceTerms(Terms):
    """These are the terms of a model, followed by those of its moving face and their products."""

    def __init__(self, own: Terms, reduction: FacialReduction) -> None:
        vars(self).update({name: copy.copy(value) for name, value in vars(own).items()}, t=own.t)
        self._own, self._reduction = own, reduction
        self.sources.append(TermRange(own.count, reduction.term_count))
        self.count += reduction.term_count

    def leaves(self, times: Array) -> Array:
        own, theta = self._own(times), np.zeros((len(times), self.count))
        known = np.hstack((own, [self._reduction.face_terms(row) for row in own]))
        theta[:, : known.shape[1]] = known
        return theta


class FaceModel(Model):
    """A face model has the `form` of the model that it reduces, and samples of its `tracked_form`.

    The side that the face leaves free is brought within `tol` of its cone when it is read.
    """

    def __init__(
        self,
        whole: Model,
        exposing: Exposing,
        projector: Array,
        tol: float,
        scaling: Scaling | None = None,
    ) -> None:
        vars(self).update(vars(whole))
        self.exposing, self.projector = exposing, projector
        self.whole, self.tol, typical = whole, tol, whole.typical
        first_term = None if exposing.is_constant(whole.form) else len(typical)
        self.reduction = FacialReduction(whole.form, exposing, projector, first_term)
        if self.reduction.is_moving:
            self.tracked_terms = FaceTerms(whole.terms, self.reduction)
        terms = self.tracked_terms
        coefficients = self.reduction.coefficients(whole.reading.coefficients, terms.product)
        typical = terms.completed(np.append(typical, np.ones(terms.count - len(typical)))[None])
        self.tracked_form = ScaledForm(coefficients, typical[0], scaling)

    def scaled(self, typical: Array) -> Model:
        """Return the whole model in another scaling; a run finds the face again."""
        return self.whole.scaled(typical)

    def lifted(self, batch: Batch) -> Batch:
        form, reduction, theta = self.form, self.reduction, batch.theta[:, : len(self.typical)]
        solutions = []
        for k, row in enumerate(zip(batch.theta, batch.x, batch.y, strict=True)):
            x, y = reduction.on_face(self.tracked_form, *row)
            is_slope = batch.with_slope and k == 1
            solutions.append(
                (x, y) if is_slope else reduction.lifted(form.at(theta[k]), x, y, self.tol)
            )
        partitions, points = zip(*(form.cones.whole(y, x) for x, y in solutions), strict=True)
        x = np.array([x for x, _ in solutions])
        return Batch(theta, x, partitions[0], np.array(points), batch.with_slope)

    def batches(self, samples: list[Sample]) -> Iterator[Batch]:
        return map(self.lifted, super().batches(samples))

    def clear_ranks(self, samples: list[Sample]) -> list[Array]:
        pairs = zip(samples, super().clear_ranks(samples), strict=True)
        return [self.reduction.whole_ranks(self.theta(sample), ranks) for sample, ranks in pairs]

    def ray_duals(self, sample: Sample) -> dict[int, Array] | None:
        ray = sample.ray
        if ray is None or ray.x is None or ray.y is None:
            return None
        theta = self.theta(sample)
        x, y = self.reduction.on_face(self.tracked_form, 0 * theta, ray.x, ray.y)
        problem = self.form.at(theta[: len(self.typical)])
        no_data = DataBatch(problem.data.theta, 0 * problem.data.b, 0 * problem.data.c)
        x, y = self.reduction.lifted(replace(problem, data=no_data), x, y, self.tol)
        whole = replace(sample, theta=problem.data.theta[0], ray=replace(ray, x=x, y=y))
        return self.whole.ray_duals(whole)
