"""What Newton's method costs on a face, which depends on its ranks as well as on the form."""

from .cones import Partition
from .effort import PASS
from .form import MATRIX_PASSES, ScaledForm
from .linalg.cost import dense_cost, pivoted_cost

# The flops for each entry of a dense Newton matrix and each of its null directions.
NULL_DIRECTION = 20.0


def face_effort(form: ScaledForm, partition: Partition, nullity: int = 0) -> float:
    """Estimate the effort of factoring the Newton system of a face."""
    if form.is_sparse:
        # It is ordered anew and pivoted. A vertex of a sparse block has a row of the factor.
        layout, flops = form.layout, 0.0
        for index, face in zip(sorted(layout.sparse)[::-1], partition.faces[::-1], strict=False):
            unknowns = (1 + layout.blocks.psd[index][1]) * face.ranks[0] + 1.0
            flops += layout.sparse[index].flops * unknowns**3
        return (2 * form.effort + pivoted_cost(flops, 0.0)) * (2 if nullity else 1)
    order = form.m + partition.dimension
    factoring = dense_cost(order) + MATRIX_PASSES * PASS * order**2
    if nullity:
        factoring += factoring + form.effort + NULL_DIRECTION * nullity * order**2
    return form.effort + factoring
