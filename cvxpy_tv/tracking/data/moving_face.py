"""The curve of a form on a moving face, whose terms include the entries of that face."""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.facial.reduction import FacialReduction
from cvxpy_tv.conic.form import ScaledForm

from .curve import Curve, DataSeries, LinearCurve
from .interpolated import InterpolatedCurve, SampledTerms, fill_products


def on_face(data: Curve, form: ScaledForm) -> Curve:
    """Return the curve of a form's terms, for that of the compiler's."""
    face = form.faces[0] if form.face else None
    if not (isinstance(face, FacialReduction) and face.is_moving):
        return data
    if isinstance(data, LinearCurve):  # between its ends there is no face to speak of
        return replace(data, ends=face.extended(data.ends))
    return FaceCurve(data, face)


class FaceCurve:
    """The curve of the data, followed by the entries of their face and the products of both."""

    def __init__(self, data: Curve, face: FacialReduction) -> None:
        self._data, self._face = data, face
        self._entries = InterpolatedCurve(SampledTerms(self._face_entries, len(face.face_terms)))

    def _face_entries(self, times: Array) -> Array:
        return self(times)[:, self._face.face_terms]

    def __call__(self, times: Array) -> Array:
        return self._face.extended(self._data(times))

    def expand(self, origin: float, end: float, order: int) -> DataSeries | None:
        data = self._data.expand(origin, end, order)
        if not (data and (entries := self._entries.expand(origin, data.end, order))):
            return None
        series, (degree, count) = (
            np.zeros((order + 1, self._face.term_count)),
            data.coefficients.shape,
        )
        shrinking = (entries.width / data.width) ** np.arange(degree)
        series[:degree, :count] = data.coefficients * shrinking[:, None]
        series[: len(entries.coefficients), self._face.face_terms] = entries.coefficients[:, 2:]
        shorter = data if entries.end == data.end else entries
        return replace(shorter, coefficients=fill_products(series, self._face.products))
