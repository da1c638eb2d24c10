"""What paths and points read their answers from: a run, or a file."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.recover.compressed import Compressed
from cvxpy_tv.tracking.methods.base import Attempt
from cvxpy_tv.tracking.span import Span

from .derivative import LocalPath
from .events import Event


@dataclass(frozen=True)
class Stats:
    """The counts of the work that a path took.

    Attributes
    ----------
    steps, rejected : int
        The steps in time that were taken, and those that were tried and dropped. `Path.steps`
        lists both.
    factorizations : int
        The factorizations of a Newton matrix, those of the built-in interior-point method included.
    ipm_solves : int
        The solves from scratch by any solver, the first included.
    seconds : float
        The wall time, with compiling.
    gears : dict of str to int
        How many of the reported points each gear gave: "faces" by following the factorization,
        "central" by the central path, "splitting" by operator splitting, and "cold" from scratch.
        Only a loaded path can have points by "scs".

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> tv.track(problem, t, (1, 2)).stats.ipm_solves
    1
    """

    steps: int
    rejected: int
    factorizations: int
    ipm_solves: int
    seconds: float
    gears: dict[str, int] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Heading:
    """What a path says of its run as a whole.

    `sense` turns the value of a sample into the user's. `method` is empty if gears were mixed.
    """

    time_name: str
    sense: float
    tol: float
    method: str


@dataclass(frozen=True)
class Quantity:
    """A variable or the dual of a constraint, with its `parts` by time.

    The dual of a cone has a part for each argument. `mark` tells its CVXPY object from others.
    """

    name: str
    mark: str
    parts: list[Compressed]


class Record(ABC):
    """The samples of one run over a `span`, which `is_whole` or broke off.

    A variable is asked for by itself or by its name, and a constraint also by its index. Unless
    `thorough`, an answer takes no further solve.
    """

    span: Span
    is_whole: bool

    @property
    @abstractmethod
    def heading(self) -> Heading: ...

    @property
    @abstractmethod
    def samples(self) -> list[Sample]:
        """The samples that the run reported."""

    @property
    @abstractmethod
    def steps(self) -> Array:
        """The two ends of each step, as rows."""

    @property
    @abstractmethod
    def attempts(self) -> list[Attempt]:
        """The steps that the run tried, the rejected ones included."""

    @property
    @abstractmethod
    def subjects(self) -> tuple[list[Any], list[Any]]:
        """The variables, and the subjects of `factor` that may be semidefinite; largest first."""

    @property
    @abstractmethod
    def status_changes(self) -> list[float]:
        """The times at which the status changes."""

    @abstractmethod
    def samples_at(self, times: list[float]) -> list[Sample]:
        """Return the samples at times within the span."""

    @abstractmethod
    def values(self, samples: list[Sample], expr: Any) -> Array:
        """Return the values of an expression, with time on the first axis."""

    @abstractmethod
    def duals(self, samples: list[Sample], constraint: Any) -> Array | list[Array]:
        """Return the duals of a constraint; for a cone, one array for each of its arguments."""

    @abstractmethod
    def factor(self, sample: Sample, subject: Any) -> Array:
        """Return a factor of a semidefinite matrix, or of the dual of a matrix inequality."""

    @abstractmethod
    def ranks(self, samples: list[Sample], thorough: bool) -> Array:
        """Return the total rank at each sample."""

    @abstractmethod
    def events(self, thorough: bool) -> list[Event]:
        """Return the events of the whole run, in its order."""

    @abstractmethod
    def spectra(self, samples: list[Sample]) -> tuple[Array, Array] | None:
        """Return the sorted eigenvalues of X and of Z by time, if they are known."""

    @abstractmethod
    def variables(self, samples: list[Sample]) -> Iterator[Quantity]:
        """Yield every variable, to be stored."""

    @abstractmethod
    def constraints(self, samples: list[Sample]) -> Iterator[Quantity]:
        """Yield the duals of every constraint, to be stored."""

    @abstractmethod
    def audited(self, sample: Sample) -> float:
        """Return the residual of a sample by the measure that other solvers' answers get."""

    @abstractmethod
    def local_path(self, sample: Sample, wanted: str) -> LocalPath:
        """Return the path around a solved sample, or raise an error that names what is `wanted`."""

    @abstractmethod
    def assign(self, sample: Sample) -> str:
        """Store a sample in the user's problem. Return a warning, or an empty string."""
