"""The numbers of a model that was solved, from which one of the same structure can start.

Without a Parameter that plays the part of time, its term is free. Here it leads from the data of a
model, at zero, back to those of its predecessor, at one.
"""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.coefficients import Coefficients
from cvxpy_tv.conic.facial.exposing import Exposing
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.conic.scaling import Scaling
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.terms import TIME

from .face_model import FaceModel
from .model import DRIFT, Model


def structure(form: ScaledForm) -> Hashable:
    """Return what two forms share if a point of one is a point of the other."""
    blocks = form.layout.blocks
    patterns = [(k, hash(own.i.tobytes() + own.j.tobytes())) for k, own in blocks.patterns.items()]
    curved = [(cone.name, cone.count, cone.width, cone.fingerprint) for cone in blocks.curved]
    sizes = form.m, form.dual_reading, blocks.free, blocks.nonneg, blocks.soc, blocks.psd
    return *sizes, form.splitting.whole.m, tuple(patterns), tuple(curved)


@dataclass(frozen=True)
class Face:
    """The face that a model was reduced to, with the scaling of the reduced form."""

    exposing: Exposing
    projector: Array
    scaling: Scaling


@dataclass(frozen=True)
class Predecessor:
    """A predecessor is an optimal sample with its form's numbers, and nothing of the user's."""

    coefficients: Coefficients
    scaling: Scaling
    face: Face | None
    sample: Sample

    @staticmethod
    def of(model: Model, sample: Sample) -> "Predecessor | None":
        """Return what can be kept of a solved model; nothing if its face moves."""
        face = None
        if isinstance(model, FaceModel):
            if model.reduction.is_moving:
                return None
            face = Face(model.exposing, model.projector, model.tracked_form.scaling)
        return Predecessor(model.form.splitting.whole, model.form.scaling, face, sample)

    @property
    def bytes(self) -> int:
        assert self.sample.partition is not None
        return 32 * len(self.coefficients.tensor) + 8 * self.sample.partition.product.size

    def joined(self, model: Model, theta: Array, tol: float) -> tuple[Model, Sample] | None:
        """Return the model with the line to these numbers, and the sample at the end of that.

        There is none if the data need other units, or lie on another face.
        """
        if not is_near(model.form.scaling, self.scaling):
            return None
        own, wanted = model.form.splitting.whole, structure(model.form)
        assert self.sample.theta is not None
        ends = (
            self.coefficients.frozen(self.sample.theta).tensor,
            own.frozen(theta).tensor.scaled(-1),
        )
        change = Tensor.joined(list(ends)).merged()
        change = replace(change, term=np.full(len(change), TIME))[change.value != 0]
        model = copy.copy(model)
        coefficients = replace(own, tensor=Tensor.joined([own.tensor, change]))
        model.form = model.tracked_form = ScaledForm(coefficients, model.typical, self.scaling)
        if structure(model.form) != wanted:  # a sparse matrix is cut where its data allow
            return None
        if face := self.face:
            is_same = face.exposing.is_constant(model.form)
            if not is_same or face.exposing.projector(model.form.at(theta)) is None:
                return None
            model = FaceModel(model, face.exposing, face.projector, tol, face.scaling)
        start = theta.copy()
        start[TIME] = 1.0
        sample = moved_to(model.tracked_form, replace(self.sample, theta=start))
        return None if sample is None else (model, sample)


def is_near(first: Scaling, second: Scaling) -> bool:
    ratios = np.hstack([vars(first)[name] / value for name, value in vars(second).items()])
    return bool(np.abs(np.log(ratios)).max() < np.log(DRIFT))


def moved_to(form: ScaledForm, sample: Sample) -> Sample | None:
    """Return a sample in the cones of a form, whose equations may touch other entries."""
    partition, point = sample.partition, sample.point
    assert partition is not None and point is not None
    entries = np.arange(form.cones.size)
    if np.array_equal(entries[partition.product.support], entries[form.cones.support]):
        return sample
    if form.layout.sparse:
        return None
    whole, point = form.cones.whole(point[: form.m], partition.x(point))
    return replace(sample, partition=whole, point=point, ranks=sample.block_ranks)
