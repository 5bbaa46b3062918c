from enum import IntEnum

from numpy.typing import ArrayLike

from psomh._typing import Floats

class Kind(IntEnum):
    BOUNDED = 0
    ORDERED = 1
    SIMPLEX = 2
    COVARIANCE = 3
    DISCRETE = 4

class Bijector:
    dim: int
    size: int
    def __init__(
        self, dim: int, blocks: ArrayLike, low: ArrayLike, high: ArrayLike, support: ArrayLike
    ) -> None: ...
    def forward(self, points: ArrayLike) -> tuple[Floats, Floats]: ...
    def backward(self, point: ArrayLike, slopes: ArrayLike, jacobian: bool) -> Floats: ...
