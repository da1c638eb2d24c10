"""The two problems that measure how far X, or Z, can get inside its cone.

The *margin* is the largest τ ≤ 1 with a feasible X ⪰ τ·I, or the same for Z. If it is positive,
there is a Slater point. If it is negative, the dual solution is a Farkas ray. If it is zero, the
dual solution exposes a face.
"""

from dataclasses import replace

import numpy as np

from .arrays import Array
from .coefficients import Coefficients
from .form import ScaledForm, Snapshot
from .outcome import INFEASIBLE, UNBOUNDED, SolverAnswer
from .scaling import Scaling
from .tensor import Tensor


class MarginProblem:
    """The `form` of the margin of X, or of Z if it is `of_z`, in the units and terms of another.

    It has one more nonnegative variable σ. For X, it is to minimise σ with A(X′ + (1 − σ)·I) = b.
    For Z, it is to minimise ⟨C, X⟩ + σ with A(X) = 0 and tr X + σ = 1.
    """

    def __init__(self, original: ScaledForm, of_z: bool) -> None:
        self.original, self.of_z = original, of_z
        blocks, m = original.layout.blocks, original.m + of_z
        A, b, c, _ = original.scaling.apply(original.cut.split).pieces()
        identity = original.layout.pack(original.cones.identity())
        # Until they are put in their places, σ is the column −2 and the constants are column −1.
        pieces = [A, entries([m], [-2], [1.0])]
        if of_z:
            col = np.flatnonzero(identity)
            pieces += [c.moved(row=np.full(len(c), m)), entries([m - 1] * 2, [-2, -1], [1.0, 1.0])]
            pieces.append(entries(np.full(len(col), m - 1), col, identity[col]))
        else:
            image = A.scaled(-identity[A.col])[identity[A.col] != 0]
            pieces += [part.moved(col=np.full(len(part), -1)) for part in (b, image)]
            pieces.append(image.moved(col=np.full(len(image), -2)))
        tensor = Tensor.joined(pieces)
        place = np.concatenate((np.arange(blocks.size), [blocks.linear, blocks.size + 1]))
        place[blocks.linear : blocks.size] += 1
        blocks = replace(
            blocks, nonneg=blocks.nonneg + 1, may_be_sparse=bool(original.layout.sparse)
        )
        coefficients = Coefficients(tensor.moved(col=place[tensor.col]), m, blocks, False)
        self.form = ScaledForm(coefficients, original.typical, Scaling.identity(m, blocks))

    def margin(self, problem: Snapshot, x: Array, y: Array) -> float:
        """Return the margin by the Lagrangian, which is exact to first order for other data."""
        value = float(problem.c @ x + y @ (problem.b - problem.apply(x)))
        return value if self.of_z else 1 - value

    def ray(self, x: Array, y: Array) -> SolverAnswer:
        """Return the dual solution of the margin, as a ray of the original."""
        x, y = self._restricted(x), y[: self.original.m]
        if self.of_z:
            return SolverAnswer(UNBOUNDED, x, np.zeros(len(y)))
        return SolverAnswer(INFEASIBLE, np.zeros(len(x)), y)

    def inner_point(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the point that has the margin, as a solution of the original without objective."""
        original = self.original
        if self.of_z:
            return np.zeros(original.cones.size), y[:-1]
        margin = 1 - x[original.layout.blocks.linear]
        return self._restricted(x + margin * self.form.cones.identity()), np.zeros(len(y))

    def _restricted(self, x: Array) -> Array:
        layout = self.original.layout
        x = np.delete(x, layout.blocks.linear)
        x[layout.padding] = 0
        return x


def entries(row: Array | list, col: Array | list, value: Array | list) -> Tensor:
    return Tensor(np.array(row), np.array(col), np.zeros(len(row), int), np.array(value))
