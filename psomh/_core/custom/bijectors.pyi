from enum import IntEnum

from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.models.custom.parameter_space import PlacedParameter

class Constraint(IntEnum):
    BOUNDED = 0
    ORDERED = 1
    SIMPLEX = 2
    COVARIANCE = 3
    DISCRETE = 4

class Bijector:
    def __init__(self, parameters: list[PlacedParameter]) -> None: ...
    def forward(self, points: ArrayLike) -> tuple[Floats, Floats]: ...
    def backward(self, point: ArrayLike, slopes: ArrayLike, jacobian: bool) -> Floats: ...
