"""`canonicalize`: the standard form of a problem, to look at."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, consecutive, sums
from cvxpy_tv.conic.cones.curved import LogDet, Power
from cvxpy_tv.conic.layout import Layout
from cvxpy_tv.conic.tensor import Tensor, joins
from cvxpy_tv.modeling.compile.atoms import Untrackable
from cvxpy_tv.modeling.expressions import all_parameters, brief
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.validation import (
    check_dependence,
    check_parameter,
    check_problem,
    checked_time,
)


class Data(NamedTuple):
    """The data at one time of: minimise C·x subject to A·x = b, with x in the cones.

    Attributes
    ----------
    A : scipy.sparse.csr_array
    b, C : ndarray

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> A, b, C = tv.canonicalize(problem, t).at(3.0)
    >>> A.shape, C
    ((1, 4), array([1., 0., 0., 1.]))
    """

    A: sp.csr_array
    b: np.ndarray
    C: np.ndarray


class StandardForm:
    """A problem in standard form: minimise C·x subject to A·x = b, with x in the cones.

    `canonicalize` returns it. It is in the user's units, and has no repeated rows.

    Attributes
    ----------
    cones : list of (str, int)
        The parts of x as (kind, n). "free", "nonneg" and "soc" take n entries, "psd" the n² entries
        of a matrix, and "hermitian" those as pairs of real and imaginary part.
        "exp" and "power" take three entries, in the order of `cp.ExpCone` and `cp.PowCone3D`.
        "log_det" and "hermitian_log_det" take u, v and the entries of a matrix W as above, with
        u ≤ v·log det(W / v).
    exponents : list of float
        The α of each power cone.
    reading : {"primal", "dual"}
        Whether the user's variables are in x, or are the multipliers of A·x = b.
    sign : float
        The user's optimal value is `sign`·(C·x) + `offset(s)`.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> tv.canonicalize(problem, t)
    <StandardForm: primal reading, 1 equations, cones [('psd', 2)]>
    """

    def __init__(self, model: Model) -> None:
        coefficients = model.reading.coefficients
        blocks = coefficients.blocks
        self._model = model
        self._m = coefficients.m
        self._layout = Layout(blocks, [[index] for index in range(len(blocks.psd))])
        A, self._b, C, self._offset = coefficients.pieces()
        spelt_out = with_whole_determinants(self._layout)
        self._size = len(spelt_out)
        self._A, self._C = (joins(self._layout.flattened(T), spelt_out, np.add) for T in (A, C))
        self.reading: str = "dual" if coefficients.dual_reading else "primal"
        self.sign: float = -model.sense if coefficients.dual_reading else model.sense
        cones = [("free", blocks.free), ("nonneg", blocks.nonneg)]
        cones += [("soc", n) for n in blocks.soc]
        cones += [(cone.name, cone.order) for cone in blocks.curved for _ in range(cone.count)]
        cones += [("hermitian" if hermitian else "psd", n) for n, hermitian in blocks.psd]
        self.cones: list[tuple[str, int]] = [(kind, n) for kind, n in cones if n]
        self.exponents: list[float] = [
            alpha
            for cone in blocks.curved
            if isinstance(cone, Power)
            for alpha in cone.alpha.tolist()
        ]

    def __repr__(self) -> str:
        cones = brief(self.cones, 200)
        return f"<StandardForm: {self.reading} reading, {self._m} equations, cones {cones}>"

    def _theta(self, s: float) -> Array:
        terms = self._model.terms
        return terms(np.array([checked_time(terms.t, s, "`s`")]))[0]

    def at(self, s: float) -> Data:
        """Evaluate A, b and C at a time.

        Parameters
        ----------
        s : float
            The time.

        Returns
        -------
        Data
            The named tuple (A, b, C), in which A is sparse.

        Raises
        ------
        ValueError
            If `s` is not a finite number that `t` may take, or the data are not finite there.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> A, b, C = tv.canonicalize(problem, t).at(3.0)
        >>> (A.toarray() / b).round(6)
        array([[0.      , 0.166667, 0.166667, 0.      ]])
        """
        theta = self._theta(s)
        b, C = self._b, self._C
        size = self._size
        return Data(
            self._A.at(theta, (self._m, size)),
            sums(b.row, b.value * theta[b.term], self._m),
            sums(C.col, C.value * theta[C.term], size),
        )

    def offset(self, s: float) -> float:
        """Evaluate the part of the user's objective that no variable enters.

        Parameters
        ----------
        s : float
            The time.

        Returns
        -------
        float
            What must be added to `sign`·(C·x) to give the user's value.

        Raises
        ------
        ValueError
            As in `at`.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, x = cp.Parameter(), cp.Variable(nonneg=True)
        >>> tv.canonicalize(cp.Problem(cp.Minimize(x + t**2)), t).offset(3.0)
        9.0
        """
        return float(self._model.sense * self._offset.value @ self._theta(s)[self._offset.term])

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        """Cut a vector, such as C or a row of A, into its parts.

        Parameters
        ----------
        x : ndarray
            A vector as long as C.

        Returns
        -------
        list of ndarray
            One vector or matrix for each entry of `cones`.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> form = tv.canonicalize(problem, t)
        >>> form.split(form.at(3.0).C)[0].tolist()
        [[1.0, 0.0], [0.0, 1.0]]
        """
        x = np.ascontiguousarray(x, float)
        sizes = [entry_count(kind, n) for kind, n in self.cones]
        parts = []
        for (kind, n), entries in zip(self.cones, consecutive(sizes), strict=True):
            part = x[entries].view(complex) if kind == "hermitian" else x[entries]
            parts.append(part.reshape(n, n) if kind in ("psd", "hermitian") else part)
        return parts


def entry_count(kind: str, n: int) -> int:
    matrix = (2 if kind.startswith("hermitian") else 1) * n * n
    return 2 + matrix if kind.endswith("log_det") else matrix if kind in ("psd", "hermitian") else n


def with_whole_determinants(layout: Layout) -> Tensor:
    """Return the map from the flat vector to one that lists all entries of each determinant."""
    sources, factors = [], []
    for cone, at in layout.product(np.zeros(0, int)).pieces:
        if isinstance(cone, LogDet):
            within = np.append([0, 1], cone.source)
            sources.append((at.start + cone.starts[:, None] + within).ravel())
            factors.append(np.tile(np.append([1.0, 1.0], cone.factor), cone.count))
        else:
            sources.append(np.arange(at.start, at.stop))
            factors.append(np.ones(cone.size))
    source = np.concatenate(sources)
    return Tensor(source, np.arange(len(source)), np.zeros_like(source), np.concatenate(factors))


def canonicalize(problem: cp.Problem, t: cp.Parameter) -> StandardForm:
    """Compile a problem to its standard form, whose data can then be evaluated at any time.

    Parameters
    ----------
    problem : cp.Problem
        A continuous problem that follows the DCP rules.
    t : cp.Parameter
        The real scalar Parameter that plays the part of time.

    Returns
    -------
    StandardForm
        Its method `at(s)` gives A, b and C.

    Raises
    ------
    cp.error.SolverError
        If the problem is mixed-integer, has an atom that only CVXPY can compile, or has matrices
        whose n² entries do not fit in memory.
    ValueError, cp.error.DCPError, cp.error.ParameterError
        As in `track`.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> tv.canonicalize(problem, t).cones
    [('psd', 2)]
    """
    check_parameter(t)
    check_problem(problem, t)
    if not any(isinstance(parameter, cp.CallbackParam) for parameter in all_parameters(problem)):
        check_dependence(problem, t, 0.0)
    try:
        return StandardForm(Model(problem, t, with_patterns=False))
    except Untrackable as obstacle:
        raise cp.error.SolverError(
            f"The problem's {obstacle}, so it has no standard form. tv.track still "
            "solves it at each time."
        ) from None
