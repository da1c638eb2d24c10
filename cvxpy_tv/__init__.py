"""Follow the solution of a CVXPY problem as a Parameter changes, and certify every point.

`track` returns the whole path over a span of times, and `sweep` does so for a function that builds
problems. `threshold` finds the edge of feasibility. `Tracker` advances on demand, and `track_many`
runs independent paths on an executor.
Importing the package also registers the solve method ``problem.solve(method="tv")``, which starts
each solve of an existing loop from the last one; `last_point` gives the gradients of such a solve.
"""

from importlib import metadata as _metadata

from cvxpy_tv.api.dropin import last_point
from cvxpy_tv.api.many import track_many
from cvxpy_tv.api.results.events import Event
from cvxpy_tv.api.results.path import Path
from cvxpy_tv.api.results.point import Point
from cvxpy_tv.api.standard_form import canonicalize
from cvxpy_tv.api.storage.reading import load
from cvxpy_tv.api.sweep import sweep
from cvxpy_tv.api.threshold import threshold
from cvxpy_tv.api.track import track
from cvxpy_tv.api.tracker import Tracker
from cvxpy_tv.api.triggers import Trigger
from cvxpy_tv.comparison.compare import compare
from cvxpy_tv.modeling.functions import function, interpolate
from cvxpy_tv.tracking.methods.central import Central
from cvxpy_tv.tracking.methods.newton import Newton
from cvxpy_tv.tracking.methods.resolve import Resolve
from cvxpy_tv.tracking.methods.series import Series
from cvxpy_tv.tracking.methods.splitting import Splitting

from .api import dropin as _dropin

__all__ = [
    "Central",
    "Event",
    "Newton",
    "Path",
    "Point",
    "Resolve",
    "Series",
    "Splitting",
    "Tracker",
    "Trigger",
    "canonicalize",
    "compare",
    "function",
    "interpolate",
    "last_point",
    "load",
    "sweep",
    "threshold",
    "track",
    "track_many",
]

try:
    __version__ = _metadata.version("cvxpy-tv")
except _metadata.PackageNotFoundError:  # a source tree that is not installed
    __version__ = "0+unknown"

_dropin.register()
