"""The cones, behind the one interface of `base`."""

from .base import NOISE, Chart, Cone, Face, OffFace, Rows
from .linear import Linear
from .product import Partition, Product
from .second_order import SecondOrder
from .semidefinite import Semidefinite

__all__ = [
    "NOISE",
    "Chart",
    "Cone",
    "Face",
    "Linear",
    "OffFace",
    "Partition",
    "Product",
    "Rows",
    "SecondOrder",
    "Semidefinite",
]
