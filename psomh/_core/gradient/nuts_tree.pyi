from numpy.typing import ArrayLike

from psomh._core.gradient.leapfrog import Walker
from psomh._core.target import Target
from psomh._typing import Floats

class Nuts(Walker):
    worst_error: float
    def __init__(
        self, target: Target, point: Floats, scale: ArrayLike, step: float, max_depth: int
    ) -> None: ...
