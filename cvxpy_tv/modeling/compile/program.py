"""A CVXPY problem as a cone program: minimise cᵀx subject to G·x in a product of cones.

Column 0 of x is the constant 1. The multipliers y of the rows satisfy c = Gᵀy off that column,
which gives them the signs of CVXPY's dual values. Matrices take their svec.
"""

from dataclasses import dataclass
from itertools import islice

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, NonNeg, Zero

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.triangle import triangle
from cvxpy_tv.conic.tensor import Tensor

from . import atoms
from .extractor import Dependence, Extractor, part_weights, selecting
from .terms import Terms
from .variables import Columns


@dataclass(frozen=True)
class Block:
    """The rows of one cone. `order` is a matrix's side, and 2 for a second-order cone."""

    rows: Array
    order: int = 2
    hermitian: bool = False


@dataclass
class Program:
    """A cone program, as its coefficients and the numbers of its rows in each kind of cone.

    `tensor` holds G, and c in the row numbered `size`.
    """

    tensor: Tensor
    size: int
    zero: Array
    nonneg: Array
    soc: list[Block]
    psd: list[Block]

    @property
    def cone_rows(self) -> Array:
        """The rows that are no equations, in the order of the standard form's compact vector."""
        return np.concatenate([self.nonneg, *(block.rows for block in self.soc + self.psd)])


@dataclass(frozen=True)
class PlacedConstraint:
    """A constraint, with the rows of the cone program that it became.

    `subject` is the user's constraint, or the variable whose attribute it stands for. It is None
    for a constraint that an atom brought in, and `atom` is then that node of the user's expression,
    even if the atom's rule went through other atoms.
    """

    constraint: cp.Constraint
    rows: slice
    subject: cp.Constraint | cp.Variable | None
    atom: cp.Expression | None = None

    @property
    def is_written(self) -> bool:
        """Whether it stands in the problem's list of constraints."""
        return self.subject is self.constraint

    def dual(self, y: Array) -> Array:
        """Return CVXPY's dual values, from a batch of multipliers of all rows.

        A second-order constraint has one row for each of its cones.
        """
        constraint, y = self.constraint, y[:, self.rows]
        if isinstance(constraint, SOC):
            y = y.reshape(len(y), constraint.args[0].size, -1)
            if not constraint.args[1].is_complex():
                return y
            real, imaginary = np.split(y[:, :, 1:], 2, axis=2)
            return np.concatenate((y[:, :, :1], real + 1j * imaginary), axis=2)
        expr = constraint.expr
        if isinstance(constraint, PSD):
            n, is_complex = expr.shape[-1], expr.is_complex()
            entries = triangle(n, is_complex)
            reals = 2 * n * n if is_complex else n * n
            flat = entries.unpack(y.reshape(len(y), -1, len(entries)), reals)
            y = flat.view(complex) if is_complex else flat
        elif expr.is_complex():
            y = y[:, : expr.size] + 1j * y[:, expr.size :]
        return y.reshape(len(y), *expr.shape)


def cone_entries(constraint: SOC) -> Array:
    """Return for each cone of the constraint the entries of its second argument."""
    X = constraint.args[1]
    entries = np.arange(X.size).reshape(X.shape)
    return (entries.T if constraint.axis == 0 else entries).reshape(constraint.args[0].size, -1)


class ProgramBuilder:
    """The compiler of one problem.

    Its result is `program`, and `placed` says where each constraint went.
    """

    def __init__(self, problem: cp.Problem, terms: Terms) -> None:
        self.columns = Columns()
        self.extractor = extractor = Extractor(terms, self.columns, self._expand)
        self.placed: list[PlacedConstraint] = []
        self._pending: list[tuple[cp.Constraint, cp.Expression]] = []
        self._atom: cp.Expression | None = None  # the user's atom whose rule is being compiled
        self._atom_of: dict[int, cp.Expression | None] = {}  # the same, by a variable's id
        self._pieces: list[Tensor] = []
        self._zero: list[Array] = [np.zeros(0, int)]
        self._nonneg: list[Array] = [np.zeros(0, int)]
        self._soc: list[Block] = []
        self._psd: list[Block] = []
        self._size = 0

        sense = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
        objective = extractor.rows(problem.objective.expr, selecting(np.zeros(1, int), sense))
        for constraint in {c.id: c for c in problem.constraints}.values():
            atoms.require_tracked([constraint], constraint)
            self._add(constraint, constraint)
        self._note_new_variables()
        self._finish({variable.id for variable in problem.variables()})
        self._pieces.append(objective.moved(row=objective.row + self._size))
        zero, nonneg = np.concatenate(self._zero), np.concatenate(self._nonneg)
        tensor = Tensor.joined(self._pieces)
        self.program = Program(tensor, self._size, zero, nonneg, self._soc, self._psd)

    def _finish(self, user_variables: set[int]) -> None:
        """Add what atoms and attributes imply, which may bring in more of both."""
        variables = self.extractor.variables
        done = 0
        while self._pending or done < len(variables):
            while self._pending:
                constraint, self._atom = self._pending.pop()
                self._add(constraint, None)
                self._note_new_variables()
            fresh = list(variables.values())[done:]
            done = len(variables)
            for variable in fresh:
                self.columns.of(variable)
                is_users = variable.id in user_variables
                self._atom = None if is_users else self._atom_of[variable.id]
                for constraint in attribute_constraints(variable):
                    self._add(constraint, variable if is_users else None)

    def _note_new_variables(self) -> None:
        """Credit the present atom with the variables that were met since the last call."""
        variables = self.extractor.variables
        for key in islice(reversed(variables), len(variables) - len(self._atom_of)):
            self._atom_of[key] = self._atom

    def _expand(self, atom: cp.Expression) -> cp.Expression:
        """Return the affine expression that replaces a nonlinear atom, and queue its cones."""
        if isinstance(atom, cp.transforms.indicator):
            expr, constraints = cp.Constant(0.0), list(atom.args)
            for constraint in constraints:
                for arg in constraint.args:
                    self.extractor.kind(arg)  # the atoms in there are the user's own
        elif isinstance(atom, cp.atoms.atom.Atom):
            expr, constraints = atoms.graph(atom, [self._stand_in(arg) for arg in atom.args])
        else:
            raise atoms.Untrackable(f"{type(atom).__name__} has no form in symmetric cones here")
        atoms.require_tracked(constraints, atom)
        self._note_new_variables()
        outer = self._atom
        self._atom = atom if outer is None else outer
        self._pending += [(constraint, self._atom) for constraint in constraints]
        self.extractor.kind(expr)
        self._note_new_variables()
        self._atom = outer
        return expr

    def _stand_in(self, arg: cp.Expression) -> cp.Expression:
        """Return a leaf without a value, so that no rule of CVXPY can freeze the argument."""
        kind = self.extractor.kind(arg)
        if kind == Dependence.FIXED:
            return cp.Constant(arg._value_impl())
        leaf_type = cp.Variable if kind == Dependence.VARIABLE else cp.Parameter
        leaf = leaf_type(arg.shape, complex=arg.is_complex())
        self.extractor.alias(leaf, arg)
        return leaf

    def _add(self, constraint: cp.Constraint, subject: cp.Constraint | cp.Variable | None) -> None:
        start = self._size
        if isinstance(constraint, SOC):
            self._add_second_order(constraint)
        elif isinstance(constraint, PSD):
            self._add_semidefinite(constraint.expr)
        else:
            self._add_linear(constraint)
        rows = slice(start, self._size)
        self.placed.append(PlacedConstraint(constraint, rows, subject, self._atom))

    def _take(self, count: int) -> Array:
        """Return the numbers of `count` new rows."""
        self._size += count
        return np.arange(self._size - count, self._size)

    def _emit(self, expr: cp.Expression, selector: Tensor) -> None:
        self._pieces.append(self.extractor.rows(expr, selector))

    def _add_linear(self, constraint: cp.Constraint) -> None:
        """Add an equation or an inequality; CVXPY keeps all but `NonNeg` as `expr` ≤ 0."""
        expr = constraint.expr
        sign = 1.0 if isinstance(constraint, NonNeg) else -1.0
        same_kind = self._zero if isinstance(constraint, Equality | Zero) else self._nonneg
        for weight in part_weights(expr):
            rows = self._take(expr.size)
            self._emit(expr, selecting(np.arange(expr.size), sign * weight).moved(row=rows))
            same_kind.append(rows)

    def _add_second_order(self, constraint: SOC) -> None:
        """Add each cone as its bound, then its real parts, then any imaginary parts."""
        bound, X = constraint.args
        entries = cone_entries(constraint)
        values = part_weights(X)
        rows = self._take(bound.size + len(values) * X.size).reshape(bound.size, -1)
        self._emit(bound, selecting(np.arange(bound.size)).moved(row=rows[:, 0]))
        for value, own in zip(values, np.split(rows[:, 1:], len(values), axis=1), strict=True):
            self._emit(X, selecting(entries.ravel(), value).moved(row=own.ravel()))
        self._soc += [Block(own) for own in rows]

    def _add_semidefinite(self, expr: cp.Expression) -> None:
        """Add the svec of each matrix. Only the Hermitian part is constrained, as in CVXPY."""
        n, is_complex = expr.shape[-1], expr.is_complex()
        entries = triangle(n, is_complex)
        layers = np.arange(expr.size // n**2)[:, None] * n**2  # where each matrix of a stack starts
        rows = self._take(len(layers) * len(entries))
        value = 0.5 / entries.weight * (np.where(entries.imaginary, -1j, 1) if is_complex else 1)
        value = np.tile(value, len(layers))
        upper = (layers + entries.i * n + entries.j).ravel()
        lower = (layers + entries.j * n + entries.i).ravel()
        no_term = np.zeros_like(rows)
        if isinstance(expr, cp.Variable) and (expr.is_psd() or expr.is_nsd()):
            selector = Tensor(rows, upper, no_term, 2 * value)
        else:
            above = Tensor(rows, upper, no_term, value)
            below = Tensor(rows, lower, no_term, value.conj())
            selector = Tensor.joined([above, below])
        self._emit(expr, selector)
        self._psd += [Block(own, n, is_complex) for own in rows.reshape(len(layers), -1)]


def attribute_constraints(variable: cp.Variable) -> list[cp.Constraint]:
    """Return the cones and bounds that a variable's attributes stand for."""
    constraints: list[cp.Constraint] = []
    variable._bound_domain(variable, constraints)
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        constraints.append(PSD(variable if variable.attributes["PSD"] else -variable))
    return constraints
