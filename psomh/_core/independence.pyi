import numpy as np
from numpy.typing import NDArray

from psomh._core.stream import Stream
from psomh._typing import Floats

class LocalMove: ...

def scan(
    points: Floats,
    log_weights: Floats,
    current: Floats,
    current_weight: float,
    stream: Stream,
    move: LocalMove | None = None,
) -> tuple[NDArray[np.bool_], float]: ...
