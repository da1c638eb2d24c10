"""The cones that are not symmetric: exponential, power and log-determinant."""

from .cone import Curved
from .exponential import Exponential
from .log_det import LogDet
from .power import Power

__all__ = ["Curved", "Exponential", "LogDet", "Power"]
