from enum import IntEnum

from numpy.typing import ArrayLike

from psomh._core.target import Target

class PriorFamily(IntEnum):
    FLAT = 0
    NORMAL = 1
    STUDENT = 2
    LAPLACE = 3
    GAMMA = 4
    INVERSE_GAMMA = 5
    LOG_NORMAL = 6
    BETA = 7

class StandardPrior(Target):
    def __init__(
        self, dim: int, family: int, first: int, table: ArrayLike, constant: float
    ) -> None: ...
