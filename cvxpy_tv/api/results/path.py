"""The solution over a span of time."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import IO, Any, overload

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxpy_tv.api.arguments import real_times, snapped_to_span
from cvxpy_tv.api.storage.writing import save
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import GEARS, STORED_GEAR, Sample
from cvxpy_tv.modeling.recover.solutions import cvxpy_status
from cvxpy_tv.report import tables
from cvxpy_tv.report.plots import Axes
from cvxpy_tv.tracking.methods.base import Attempt

from .display import Display
from .events import Event
from .point import Point
from .record import Record, Stats


class Path:
    """The solution of a problem over a span of time, as `track` returns it.

    ``path[expr]`` gives the values of an expression at the reported times, and ``path(s)`` the
    `Point` at any time. ``len(path)`` counts the reported times, and iteration yields their points.
    The path stores factors and series, and forms matrices only on request.

    Attributes
    ----------
    t : ndarray
        The reported times.
    value : ndarray
        The optimal value at each time.
    status : ndarray of str
        CVXPY's status at each time. It is "optimal" only where `residual` is at most `tol`.
    residual : ndarray
        The largest of the relative primal infeasibility, dual infeasibility and gap.
    success : bool
        Whether every point is optimal, and the run was not broken off by an exception.
    rank : ndarray of int
        The sum of the ranks of the semidefinite variables and matrix inequalities.
    events : list of Event
        The changes along the path, in the order of the run.
    steps : numpy.recarray
        Each step that the run tried, with the fields `t`, `length`, `residual` and `accepted`.
    stats : Stats
        The work that the path took.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> path = tv.track(problem, t, (1, 2), t_eval=[1, 2])
    >>> path.value.round(6), path.rank, path[X].shape
    (array([2., 4.]), array([1, 1]), (2, 2, 2))
    """

    def __init__(self, record: Record, samples: list[Sample], work: Mapping[str, Any]) -> None:
        self._record, self._samples = record, samples
        self.t: Array = np.array([sample.t for sample in samples], float)
        self.value: Array = record.heading.sense * np.array([sample.value for sample in samples])
        self.status: Array = np.array([cvxpy_status(sample.status) for sample in samples], object)
        self.residual: Array = np.array([sample.residual for sample in samples], float)
        self.success: bool = record.is_whole and all(one.status == OPTIMAL for one in samples)
        gears = {gear: sum(one.gear == gear for one in samples) for gear in (*GEARS, STORED_GEAR)}
        self.stats = Stats(**{**work, "gears": gears})

    def __len__(self) -> int:
        return len(self._samples)

    def __bool__(self) -> bool:
        """Return True: unlike an empty list, a path without points is still a result."""
        return True

    def __contains__(self, name: object) -> bool:
        """Tell whether a variable has this name."""
        try:
            self._record.values([], name if isinstance(name, str) else None)
        except ValueError:
            return False
        return True

    def __iter__(self) -> Iterator[Point]:
        return (Point(self._record, sample) for sample in self._samples)

    def __reversed__(self) -> Iterator[Point]:
        return (Point(self._record, sample) for sample in reversed(self._samples))

    def __deepcopy__(self, memo: dict) -> Path:
        """Return the path itself: it never changes, and copied variables would be other ones."""
        return self

    @cached_property
    def rank(self) -> np.ndarray:
        """The sum of the ranks of the semidefinite variables and matrix inequalities, by time."""
        return self._record.ranks(self._samples, thorough=True)

    @cached_property
    def events(self) -> list[Event]:
        """The changes along the path, in the order of the run.

        Where the run solved time by time, the path is followed at the first use, to locate them.
        """
        return self._record.events(thorough=True)

    @cached_property
    def steps(self) -> np.recarray:
        """Each step that the run tried, in that order, as `stats.steps` and `stats.rejected` count.

        A record has the time `t` at which the step began, its `length`, the `residual` by which it
        was judged, and whether it was `accepted`. ``path.steps.length`` is a whole column.
        """
        return np.array(self._record.attempts, [*Attempt.__annotations__.items()]).view(np.recarray)

    def __getitem__(self, expr: cp.Expression | str) -> np.ndarray:
        """Evaluate an expression at the reported times.

        Parameters
        ----------
        expr : cp.Expression or str
            A variable or its name, or any expression of the problem's variables and Parameters.

        Returns
        -------
        ndarray
            The values, with time on the first axis, and NaN where there is no solution.

        Raises
        ------
        ValueError
            If `expr` is no expression or name, or holds a variable of another problem. Variables
            that share the name "x" are "x#1", "x#2", in the order in which they were made.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> tv.track(problem, t, (1, 2), t_eval=[1, 2])[t * X[0, 0]].round(6)
        array([1., 4.])
        """
        return self._record.values(self._samples, expr)

    def dual(self, constraint: cp.Constraint | int | str) -> Any:
        """Return the dual values of a constraint at the reported times.

        Parameters
        ----------
        constraint : cp.Constraint, int or str
            One of the problem's constraints, its index among them, or its label.

        Returns
        -------
        ndarray or list of ndarray
            What CVXPY calls `dual_value`, with time on the first axis, and NaN where there is no
            solution. A cone such as `cp.SOC` has one array for each of its arguments.

        Raises
        ------
        ValueError
            If `constraint` is not one of the problem's.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> tv.track(problem, t, (1, 2), t_eval=[1, 2]).dual(problem.constraints[0]).round(6)
        array([-2., -2.])
        """
        return self._record.duals(self._samples, constraint)

    def factors(self, X: cp.Expression | cp.Constraint | str | int) -> list[np.ndarray]:
        """Factor a positive semidefinite matrix as X = Y·Yᴴ at each time, so that Y does not jump.

        Y·Q is a factor too for any unitary Q, so each Y is turned to lie nearest to the one before.
        At the steps of `Newton` these are the method's own iterates.

        Parameters
        ----------
        X : cp.Expression, cp.Constraint, str or int
            A square expression or a name; for its dual, a matrix inequality or its index.

        Returns
        -------
        list of ndarray
            Y for each reported time, and NaN where there is no solution. All have as many columns
            as the largest rank among them.

        Raises
        ------
        ValueError
            If X is not square or not semidefinite, or no time has a solution.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> Y = tv.track(cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t]), t, (1, 4)).factors(X)
        >>> (Y[-1] / Y[0]).round(6).tolist()
        [[2.0], [2.0]]
        """
        return self._display.factors(X)

    @overload
    def __call__(self, s: float) -> Point: ...  # type: ignore[overload-overlap]

    @overload
    def __call__(self, s: ArrayLike) -> Path: ...

    def __call__(self, s: float | ArrayLike) -> Point | Path:
        """Return the certified solution at any times of the span, reported or not.

        Parameters
        ----------
        s : float or array_like
            A time, or a vector of times in any order.

        Returns
        -------
        Point or Path
            For a vector, the path with these reported times. It has the span and the events of this
            one.

        Raises
        ------
        ValueError
            If `s` is neither a real number nor a vector of them, or leaves the span.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> path = tv.track(problem, t, (1, 2))
        >>> round(path(1.234).value, 6), path([1.5, 1.25]).value.round(6)
        (2.468, array([3. , 2.5]))
        """
        record, span = self._record, self._record.span
        given = real_times(s)
        times = snapped_to_span(given.ravel(), span)
        if len(outside := times[~((times >= min(span)) & (times <= max(span)))]):
            raise ValueError(
                f"t = {outside[0]} is outside the span {tuple(span)}. Track a wider span."
            )
        samples = record.samples_at(times.tolist())
        return Path(record, samples, vars(self.stats)) if given.ndim else Point(record, samples[0])

    def to_frame(self, *exprs: cp.Expression | str) -> Any:
        """Return a pandas table of the value, status, residual, rank and expressions, by time.

        Parameters
        ----------
        *exprs : cp.Expression or str
            Expressions, or names of variables. Each entry gets a column, such as "x[0]", which is
            named after the expression's label if it has one.

        Returns
        -------
        pandas.DataFrame

        Raises
        ------
        ImportError
            If pandas is not installed.
        ValueError
            As for ``path[expr]``.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, x = cp.Parameter(), cp.Variable(2, name="x")
        >>> path = tv.track(cp.Problem(cp.Minimize(cp.sum(x)), [x >= t]), t, (1, 2))
        >>> list(path.to_frame(x).columns)
        ['value', 'status', 'residual', 'rank', 'x[0]', 'x[1]']
        """
        return self._display.frame(exprs)

    def save(self, file: str | os.PathLike | IO[bytes]) -> None:
        """Write the path at its reported times to an .npz file, which `load` reads.

        The file holds the events, every variable and every dual, with low-rank matrices as factors.

        Parameters
        ----------
        file : str, os.PathLike or open binary file
            The file; a name is used as it is. An old file stays whole until the new one is.

        Raises
        ------
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import tempfile, cvxpy as cp, cvxpy_tv as tv
        >>> t, x = cp.Parameter(), cp.Variable()
        >>> path = tv.track(cp.Problem(cp.Minimize(x), [x >= t]), t, (1, 2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path.save(f"{folder}/path.npz")
        ...     len(tv.load(f"{folder}/path.npz"))
        101
        """
        save(file, self._record, self._samples, self.stats)

    def plot(
        self, expr: cp.Expression | str | None = None, ax: Axes | None = None, **style: Any
    ) -> Axes:
        """Draw an expression against time, or an overview of the path.

        Stretches without a solution are shaded.

        Parameters
        ----------
        expr : cp.Expression or str, optional
            What to draw, with one curve for each entry. By default four panels show the value,
            the eigenvalues, the residual and the step sizes.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The overview takes four, or one for the value alone.
        **style
            Keywords of Matplotlib's `plot`, such as `color` or `label`, for the curves of the
            expression or of the value.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            The axes that were drawn on.

        Raises
        ------
        ImportError
            If Matplotlib is not installed.
        ValueError
            If `expr` is not one expression, or the overview gets neither one nor four axes.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> path = tv.track(problem, t, (1, 2))
        >>> len(path.plot()), len(path.plot(cp.diag(X)).lines)
        (4, 2)
        """
        return self._display.plot(expr, ax, style)

    def animate(self, draw: Callable[[Point, Axes], object] | None = None) -> Any:
        """Return an animation with a frame for each reported time; ``path(times)`` has fewer.

        As the last expression of a notebook's cell it plays with a slider. In a script, keep it in
        a variable until `plt.show()`, or `save` it as a ".gif" or an ".html" file.

        Parameters
        ----------
        draw : callable, optional
            ``draw(point, ax)`` draws one frame on cleared axes, also at a time without a solution.
            By default the rows of the largest semidefinite matrix's `factors`, or else the entries
            of the largest variable, move as points beside the eigenvalues and the value.

        Returns
        -------
        matplotlib.animation.FuncAnimation

        Raises
        ------
        ImportError
            If Matplotlib is not installed.
        ValueError
            If `draw` is no function of two arguments, or the path has no times.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, x = cp.Parameter(), cp.Variable(2)
        >>> path = tv.track(cp.Problem(cp.Minimize(cp.sum(x)), [x >= t]), t, (1, 2), t_eval=[1, 2])
        >>> path.animate(lambda point, ax: ax.plot(point[x])).to_jshtml().count("image/png")
        2
        """
        return self._display.animate(draw)

    @property
    def _display(self) -> Display:
        return Display(self._record, self._samples)

    def __repr__(self) -> str:
        rows = [("", *row) for row in self._display.summary(self.stats)]
        return f"{self._display.title()}\n{tables.text(rows)}"

    def _repr_html_(self) -> str:
        return tables.html(self._display.summary(self.stats), self._display.title(), header=False)
