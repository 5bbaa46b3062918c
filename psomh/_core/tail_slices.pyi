import numpy as np
from numpy.typing import NDArray

from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._core.target import Target
from psomh._typing import Floats, Ints

class TailSlices:
    def __init__(
        self,
        target: Target,
        mixture: TMixture,
        stream: Stream,
        too_far: tuple[type, ...],
        size: int = 1,
    ) -> None: ...
    def move(self, points: Floats, log_weights: Floats, level: float, steps: int) -> None: ...
    def scan(
        self,
        points: Floats,
        log_weights: Floats,
        thresholds: Floats,
        point: Floats,
        log_weight: float,
        levels: Floats,
        steps: Ints,
    ) -> tuple[NDArray[np.bool_], Ints, float]: ...
