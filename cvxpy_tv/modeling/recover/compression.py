"""The variables and the duals of a path in as few numbers as keep them to the tolerance."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint, largest
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.sparse_values import SMALL_ARRAY, nonzeros
from cvxpy_tv.modeling.validation import require_memory

from .completion import Eigenpairs
from .compressed import Compressed, Dense, Entries, Hermitian, Product
from .solutions import SolutionReader, spread

# A factor leaves out what is below this share of the tolerance, or this share of the matrix.
DROPPED, ROUNDING = 0.1, 1e-14
# A matrix is kept as factors if they have at most this share of its numbers.
FACTOR_SHARE = 0.6
FEWER_TIMES = "Save fewer times, with path(times).save(file)."


@dataclass(frozen=True)
class Compressor:
    """The reader of variables and duals of a model at the samples of a path, in compressed form."""

    model: SolutionReader
    samples: list[Sample]
    tol: float

    def variables(self, variables: list[cp.Variable]) -> Iterator[Compressed]:
        """Yield each variable. The small ones are read together, and large ones time by time."""
        model = self.model
        small = [variable for variable in variables if variable.size <= SMALL_ARRAY]
        values = dict(zip(small, model.variables(self.samples, small), strict=True))
        for variable in variables:
            if variable in values:
                yield self._of_array(values.pop(variable))
            elif isinstance(model, Model) and variable in model.completions:
                yield self._of_eigenpairs(variable)
            elif isinstance(model, Model) and model.columns.is_sparse(variable):
                yield self._of_entries(variable.shape, partial(model.on_pattern, subject=variable))
            else:
                yield self._of_times(variable.shape, partial(self._variable, variable))

    def duals(self, constraints: list[cp.Constraint]) -> Iterator[list[Compressed]]:
        """Yield the parts of each dual; none for one that a solver of CVXPY did not give."""
        model = self.model
        small = [
            one for one in constraints if not is_large_matrix(one) and isinstance(model, Model)
        ]
        values = dict(zip(small, model.all_duals(self.samples, small), strict=True))
        for constraint in constraints:
            if not isinstance(model, Model):
                values[constraint] = []
                with suppress(ValueError):
                    values[constraint] = model.duals(self.samples, constraint)
            if constraint in values:
                yield self.parts(values[constraint])
            else:
                assert isinstance(model, Model)
                yield [self._large_dual(model, constraint)]

    def parts(self, values: Array | list[Array]) -> list[Compressed]:
        """Compress dense values by time, or each of several."""
        return list(map(self._of_array, values if isinstance(values, list) else [values]))

    def _large_dual(self, model: Model, constraint: cp.Constraint) -> Compressed:
        if constraint in model.completions:
            return self._of_eigenpairs(constraint)
        if any(each.placed.constraint is constraint for each in model.completions.values()):
            return self._of_entries(constraint.shape, partial(model.on_pattern, subject=constraint))
        return self._of_times(constraint.shape, partial(self._dual, constraint))

    def _variable(self, variable: cp.Variable, index: int) -> Array:
        return self.model.variables([self.samples[index]], [variable])[0][0]

    def _dual(self, constraint: cp.Constraint, index: int) -> Array:
        return self.model.duals([self.samples[index]], constraint)[0]

    def _of_array(self, values: Array) -> Compressed:
        shape = values.shape[1:]
        return self._as_factors(shape, values.__getitem__) or Dense(shape, values)

    def _of_times(self, shape: tuple[int, ...], value_at: Callable[[int], Array]) -> Compressed:
        if factors := self._as_factors(shape, value_at):
            return factors
        count = len(self.samples)
        require_memory(16.0 * count * np.prod(shape), f"A dense {shape} array", FEWER_TIMES)
        return Dense(shape, np.reshape([value_at(k) for k in range(count)], (count, *shape)))

    def _of_entries(self, shape: tuple[int, ...], sparse_at: Callable[[Sample], Array]) -> Entries:
        found = [nonzeros(sparse_at(sample)) for sample in self.samples if sample.solved]
        entries = np.unique(np.concatenate([np.zeros(0, int), *(own for own, _ in found)]))
        dtype = np.result_type(float, *(numbers for _, numbers in found[:1]))
        values = np.zeros((len(found), len(entries)), dtype)
        for row, (own, numbers) in zip(values, found, strict=True):
            row[entries.searchsorted(own)] = numbers
        return Entries(shape, entries, spread(self.samples, values))

    def _of_eigenpairs(self, subject: cp.Variable | cp.Constraint) -> Hermitian:
        found = (self.model.eigenpairs(one, subject) if one.solved else [] for one in self.samples)
        factors = [self._signed_factor(blocks, subject.shape[0]) for blocks in found]
        return Hermitian(subject.shape, *joined(factors, subject.shape[0]))

    def _as_factors(
        self, shape: tuple[int, ...], value_at: Callable[[int], Array]
    ) -> Compressed | None:
        """Return matrices as factors, unless those are hardly smaller."""
        if len(shape) != 2 or not any(sample.solved for sample in self.samples):
            return None
        room = FACTOR_SHARE * len(self.samples) * shape[0] * shape[1]
        for is_hermitian in (True, False) if shape[0] == shape[1] else (False,):
            factors, numbers = [], 0
            for index, sample in enumerate(self.samples):
                matrix = value_at(index) if sample.solved else np.zeros(shape)
                if is_hermitian and largest(matrix - adjoint(matrix)) > self._cutoff(matrix):
                    break
                factors.append(self._factors(matrix, is_hermitian))
                if (numbers := numbers + sum(part.size for part in factors[-1])) > room:
                    return None
            else:
                return (Hermitian if is_hermitian else Product)(shape, *joined(factors, shape[0]))
        return None

    def _cutoff(self, values: Array) -> float:
        size = largest(values)
        return max(DROPPED * self.tol * min(size, 1.0), ROUNDING * size)

    def _factors(self, matrix: Array, is_hermitian: bool) -> tuple[Array, Array]:
        """Return the left factor, and the signs or the right factor."""
        if is_hermitian:
            blocks = [Eigenpairs(np.arange(len(matrix)), *np.linalg.eigh(matrix))]
            return self._signed_factor(blocks, len(matrix))
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        kept = values > self._cutoff(values)
        return left[:, kept] * values[kept], adjoint(right[kept])

    def _signed_factor(self, blocks: list[Eigenpairs], n: int) -> tuple[Array, Array]:
        cutoff = self._cutoff(np.concatenate([np.zeros(0), *(block.values for block in blocks)]))
        rank = sum(np.count_nonzero(abs(block.values) > cutoff) for block in blocks)
        require_memory(16.0 * n * rank, f"A factor of rank {rank:,}", FEWER_TIMES)
        columns, signs = [np.zeros((n, 0))], [np.zeros(0)]
        for block in blocks:
            kept = abs(block.values) > cutoff
            columns.append(np.zeros((n, kept.sum()), block.vectors.dtype))
            columns[-1][block.vertices] = block.vectors[:, kept] * np.sqrt(abs(block.values[kept]))
            signs.append(np.sign(block.values[kept]))
        return np.hstack(columns), np.concatenate(signs)


def is_large_matrix(constraint: cp.Constraint) -> bool:
    return len(constraint.dual_variables) == 1 and constraint.size > SMALL_ARRAY


def joined(factors: list[tuple[Array, Array]], n: int) -> tuple[Array, Array, Array]:
    """Return the number of columns at each time, and both kinds of factor side by side."""
    lefts, others = zip(*factors, strict=True) if factors else ((), (np.zeros(0),))
    ranks = np.array([left.shape[1] for left in lefts], int)
    return ranks, np.hstack([np.zeros((n, 0)), *lefts]), np.concatenate(others, axis=-1)
