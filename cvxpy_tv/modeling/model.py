"""A compiled problem: its standard form, and the way from a solution back to the user's terms."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix
from cvxpy_tv.conic.cones.pattern import PATTERN_SHARE
from cvxpy_tv.conic.ranks import clear_ranks
from cvxpy_tv.conic.reduction import Chain, Solution
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.compile.builder import ProgramBuilder
from cvxpy_tv.modeling.compile.patterns import signed_variable
from cvxpy_tv.modeling.compile.program import Program
from cvxpy_tv.modeling.compile.terms import Terms, new_terms
from cvxpy_tv.modeling.recover.batch import Batch, in_batches
from cvxpy_tv.modeling.recover.completion import Completion, Eigenpairs
from cvxpy_tv.modeling.recover.probes import Probe, affine_parts, probe
from cvxpy_tv.modeling.recover.ranks import RankMap
from cvxpy_tv.modeling.recover.solutions import SolutionReader, spread
from cvxpy_tv.modeling.reduce.presolve import Presolve
from cvxpy_tv.modeling.reduce.reading import patterns_pay, read
from cvxpy_tv.modeling.reduce.squares import RotateSquares
from cvxpy_tv.modeling.sparse_values import SMALL_ARRAY
from cvxpy_tv.modeling.validation import (
    dense_bytes,
    entry_limit,
    fits,
    require_dense,
    within_memory,
)


class Model(SolutionReader):
    """A problem compiled to a standard form, which reads samples back in the user's terms.

    The `reductions` lead from the cone `program` to the `reading`'s coefficients. Each sample
    knows the way from its own scaled form back to those. Beside t, the `live` Parameters are
    compiled as terms. Unless `with_patterns`, every matrix has all of its coordinates.

    `completions` holds each variable or constraint whose value or dual is known on a pattern only.
    """

    @within_memory()
    def __init__(
        self,
        problem: cp.Problem,
        t: cp.Parameter | None,
        origin: float = 0.0,
        with_patterns: bool = True,
        live: Iterable[cp.Parameter] = (),
    ) -> None:
        super().__init__(problem, new_terms(problem, t, origin, live))
        builder = ProgramBuilder(problem, self.terms, with_patterns)
        self._presolve(builder, builder.program)
        if not patterns_pay(self.presolved.program):
            self.terms = new_terms(problem, t, origin, live)
            builder = ProgramBuilder(problem, self.terms, with_patterns=False)
            self._presolve(builder, builder.program)
        self._read()

    def _read(self) -> None:
        squares = RotateSquares()
        before, self.reading = read(
            squares.apply(self.presolved.program), self.auxiliary, self.terms
        )
        self.reductions = Chain([self.presolved, squares, *before, self.reading])
        self.rank_map = RankMap(self.placed, self.atom_constraints, self.presolved, self.reading)
        self.completions: dict[cp.Variable | cp.Constraint, Completion] = {}
        for placed in self.placed:
            if placed.pattern and self.program.completes:
                found = signed_variable(placed.constraint.expr)
                assert found is not None
                self.completions[found[0]] = Completion(placed, self.presolved, found[1])
            elif placed.pattern and placed.is_written:
                self.completions[placed.constraint] = Completion(placed, self.presolved, None)

    def _presolve(self, builder: ProgramBuilder, program: Program) -> None:
        """Take a program with the builder's rows and columns, and simplify it."""
        self.columns, self.program = builder.columns, program
        self.placed = [placed for placed in builder.placed if placed.subject is not None]
        self.atom_constraints = [placed for placed in builder.placed if placed.atom is not None]
        # By the object, as `Constraint.copy` gives two constraints one id.
        self._written = {placed.constraint: placed for placed in self.placed if placed.is_written}
        visible = np.zeros(program.size)
        for placed in self._written.values():
            visible[placed.rows] = 1
        self.auxiliary = np.arange(self.columns.count) > 0
        for variable in self.problem.variables():
            for part in self.columns.of(variable):
                self.auxiliary[part.column] = False
        self.presolved = Presolve(visible, self.auxiliary)
        self.presolved.apply(program)

    def at_present_values(self) -> "Model":
        """Return a copy for the values that the live Parameters have now."""
        return self.with_terms(self.terms.at_present_values())

    def with_terms(self, terms: Terms) -> "Model":
        model = copy.copy(self)
        model.terms = terms
        return model

    def batches(self, samples: list[Sample]) -> Iterator[Batch]:
        """Yield solved samples in batches, each of which has one partition."""
        return in_batches(samples, self.theta)

    def theta(self, sample: Sample) -> Array:
        """Return the terms of its form at which a sample was solved."""
        if sample.theta is not None:
            return sample.theta
        assert sample.form is not None
        return sample.form.extended(self.terms(np.array([sample.t])))[0]

    def columns_of(self, batch: Batch) -> Array:
        """Return the columns of the cone program, for a batch.

        The map is linear, so it takes derivatives to derivatives.
        """
        return self.reductions.invert(replace(batch.solution, with_duals=False)).x

    def rows_of(self, batch: Batch) -> Array:
        """Return the multipliers of the cone program's rows, for a batch."""
        return self.reductions.invert(batch.solution).y

    @property
    def largest_pattern(self) -> int:
        return max((block.order for block in self.program.psd if block.pattern), default=0)

    def ray_duals(self, sample: Sample) -> dict[int, Array] | None:
        """Map a Farkas ray back as `rows_of` maps a solution, but without the objective.

        As in SCS, its length is such that the constraints, weighted by it, add up to 1 ≤ 0.
        """
        if sample.ray is None or sample.ray.x is None or sample.ray.y is None:
            return None
        if not self.program.completes and any(each.blocks for each in self.completions.values()):
            return None  # a ray has no factors from which to complete it
        assert sample.form is not None
        theta, x, y = self.theta(sample)[None], sample.ray.x[None], sample.ray.y[None]
        ray = sample.form.original(Solution(theta, x, y, is_ray=True))
        rows = self.reductions.invert(ray).y / sample.form.whole.coefficients.gain(ray)
        return {
            constraint.id: placed.dual(rows)[0]
            for constraint, placed in self._written.items()
            if fits(dense_bytes(1, constraint.args[0]))
        }

    def _variables(self, samples: list[Sample], variables: list[cp.Variable]) -> list[Array]:
        values = [self.blank(len(samples), variable) for variable in variables]
        done = 0
        for batch in self.batches(samples):
            columns = self.columns_of(batch)
            for value, variable in zip(values, variables, strict=True):
                own = value[done : done + len(columns)]
                if variable in self.completions:
                    for matrix, x in zip(own, columns, strict=True):
                        matrix[...] = self.columns.value(variable, x[None])[0]
                    self.completions[variable].fill(own, batch)
                else:
                    own[...] = clipped(variable, self.columns.value(variable, columns))
            done += len(columns)
        return values

    def _duals(self, samples: list[Sample], constraints: list[cp.Constraint]) -> list[Array]:
        values: list[Array] = []
        done = 0
        for batch in self.batches(samples):
            rows = self.rows_of(batch)
            for k, constraint in enumerate(constraints):
                found = self._written[constraint].dual(rows)
                if constraint in self.completions:
                    self.completions[constraint].fill(found, batch)
                if not done:
                    is_all = len(rows) == len(samples)
                    shape = len(samples), *found.shape[1:]
                    values.append(found if is_all else np.empty(shape, found.dtype))
                values[k][done : done + len(rows)] = found
            done += len(rows)
        return values

    def probe(self, expr: cp.Expression) -> Probe:
        """Compile an affine expression of the problem's variables."""
        return probe(expr, self.terms, self.columns, self.completions)

    def probed_columns(self, probe: Probe, batch: Batch) -> Array:
        """Return the columns of the cone program for a batch, followed by a probe's extra ones."""
        columns = self.columns_of(batch)
        pieces = [columns]
        for extra in probe.extra:
            values = self.columns.entries(extra.variable, columns, extra.entries)
            self.completions[extra.variable].fill_entries(values, extra.entries, batch)
            pieces.append(np.where(extra.imaginary, values.imag, values.real))
        return np.hstack(pieces)

    def is_large_and_sparse(self, variable: cp.Variable) -> bool:
        """Tell whether a variable's dense value is worth avoiding."""
        return variable.size > SMALL_ARRAY and self.columns.is_sparse(variable)

    def parts(self, expr: cp.Expression) -> list[cp.Expression]:
        """Return affine subexpressions that hold all variables of an expression."""
        is_large = any(map(self.is_large_and_sparse, expr.variables()))
        return affine_parts(expr) if is_large else expr.variables()

    def _parts(self, samples: list[Sample], expr: cp.Expression) -> tuple[list, list[Array]]:
        if not any(map(self.is_large_and_sparse, expr.variables())):
            return super()._parts(samples, expr)
        parts = affine_parts(expr)
        return parts, [self._affine_values(samples, part) for part in parts]

    def _affine_values(self, samples: list[Sample], expr: cp.Expression) -> Array:
        """Evaluate an affine expression, if possible from only the entries that it touches."""
        variables = expr.variables()
        if isinstance(expr, cp.Variable):
            return self.variables(samples, variables)[0]
        require_dense(len(samples), expr)
        solved = [sample for sample in samples if sample.solved]
        found = [self.blank(0, expr)]
        if compiled := self._sparse_probe(expr):
            theta = compiled.terms(np.array([sample.t for sample in solved]))
            for batch in self.batches(solved):
                own, theta = np.split(theta, [len(batch)])
                found.append(compiled.values(own, self.probed_columns(compiled, batch)))
        else:
            for sample in solved:
                values = [value[0, ...] for value in self.variables([sample], variables)]
                known = dict(zip(map(id, variables), values, strict=True))
                found.append(self.terms.values(expr, np.array([sample.t]), [known]))
        return spread(samples, np.concatenate(found))

    def _sparse_probe(self, expr: cp.Expression) -> Probe | None:
        """Compile an affine expression, unless it has many entries or touches too many."""
        limit = PATTERN_SHARE * max(variable.size for variable in expr.variables())
        try:
            with entry_limit(limit):
                return self.probe(expr) if expr.size <= limit else None
        except cp.error.SolverError:
            return None

    def eigenpairs(
        self, sample: Sample, subject: cp.Expression | cp.Constraint
    ) -> list[Eigenpairs]:
        found = None if isinstance(subject, cp.Constraint) else signed_variable(subject)
        key, sign = found or (subject, 1)
        if key not in self.completions:
            return super().eigenpairs(sample, subject)
        completion = self.completions[key]
        (batch,) = self.batches([sample])
        on_pattern = sp.csr_array(self._on_pattern(batch, key))
        blocks = completion.eigenpairs(on_pattern, batch)
        return [replace(block, values=sign * block.values) for block in blocks]

    def on_pattern(self, sample: Sample, subject: cp.Variable | cp.Constraint) -> Matrix:
        """Return the entries of a sparse variable or dual that the cone program holds."""
        (batch,) = self.batches([sample])
        return self._on_pattern(batch, subject)

    def _on_pattern(self, batch: Batch, subject: cp.Variable | cp.Constraint) -> Matrix:
        if isinstance(subject, cp.Variable):
            return self.columns.sparse_value(subject, self.columns_of(batch)[0])
        own = (each for each in self.completions.values() if each.placed.constraint is subject)
        return next(own).from_rows(self.rows_of(batch)[0])

    def clear_ranks(self, samples: list[Sample]) -> list[Array]:
        """Return the ranks of X at solved samples, as the user's matrices show them."""
        found: list[Array] = []
        for batch in self.batches(samples):
            own, form = samples[len(found) : len(found) + len(batch)], batch.form
            if own[0].ranks is None:
                ranks = list(clear_ranks(form, batch.theta, batch.partition, batch.points))
            else:
                ranks = [sample.block_ranks for sample in own]
            found += map(form.original_ranks, batch.theta, ranks)
        return found

    def ranks(self, samples: list[Sample]) -> Array:
        found = self.clear_ranks([sample for sample in samples if sample.solved])
        distinct = {ranks.tobytes(): ranks for ranks in found}
        total_of = {key: self.rank_map.total(ranks) for key, ranks in distinct.items()}
        totals = np.zeros(len(samples), int)
        totals[[sample.solved for sample in samples]] = [total_of[r.tobytes()] for r in found]
        return totals

    def rank_of(self, subject: cp.Variable | cp.Constraint, sample: Sample) -> int:
        return self.rank_map.rank_of(subject, self.clear_ranks([sample])[0])


def clipped(variable: cp.Variable, values: Array) -> Array:
    """Give a signed variable its sign exactly, as CVXPY's own solve does."""
    if variable.is_nonneg():
        return np.maximum(values, 0)
    return np.minimum(values, 0) if variable.is_nonpos() else values
