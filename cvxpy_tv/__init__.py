"""Time-varying semidefinite programs in CVXPY: one solve, then the whole certified path."""

from .api import dropin as _dropin
from .api.compare import compare
from .api.events import Event
from .api.many import track_many
from .api.path import Path
from .api.point import Point
from .api.standard_form import canonicalize
from .api.track import track
from .api.tracker import Tracker
from .modeling.functions import function, interpolate
from .tracking.newton import Newton
from .tracking.resolve import Resolve
from .tracking.series import Series

__all__ = [
    "Event",
    "Newton",
    "Path",
    "Point",
    "Resolve",
    "Series",
    "Tracker",
    "canonicalize",
    "compare",
    "function",
    "interpolate",
    "track",
    "track_many",
]

_dropin.register()
