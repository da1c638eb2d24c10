"""The cones, behind the one interface of `base`."""

from .base import NOISE, Chart, Cone, ConeRows, Face
from .linear import Linear
from .product import ConeProduct, Partition
from .second_order import SecondOrder
from .semidefinite import Semidefinite

__all__ = [
    "NOISE",
    "Chart",
    "Cone",
    "Face",
    "Linear",
    "Partition",
    "ConeProduct",
    "ConeRows",
    "SecondOrder",
    "Semidefinite",
]
