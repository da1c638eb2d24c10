"""The residual of one of our samples, measured as that of any other solver is."""

from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.delegate import cone_residual
from cvxpy_tv.modeling.model import Model


def audited(model: Model, sample: Sample) -> float:
    """Return a sample's residual in the cone program, by the routine that judges other solvers."""
    program = model.program
    ((theta, x, y, points),) = model.batches([sample])
    whole = program.tensor.at(theta[0], (program.size + 1, model.columns.count))
    sections = [
        cone_residual.zero(program.zero),
        cone_residual.nonneg(program.nonneg),
        *(cone_residual.second_order(block.rows, len(block.rows)) for block in program.soc),
        *(cone_residual.packed(block.rows, block.order, block.hermitian) for block in program.psd),
    ]
    c = whole[[-1], 1:].toarray()[0]
    h = whole[:-1, [0]].toarray()[:, 0]
    columns = model.presolved.with_epigraphs(theta, model.columns_of(theta, x, y))[0, 1:]
    rows = model.rows_of(theta, x, points)[0]
    return cone_residual.residual(None, c, whole[:-1, 1:], h, sections, columns, rows)
