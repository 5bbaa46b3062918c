from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from psomh._core.stream import Stream
from psomh._typing import Floats, Ints

class LocalMove: ...

class ScanPosition:
    def __init__(self, point: Floats, origin: Floats) -> None: ...

def doubtful(log_weights: Floats, errors: Floats, thresholds: Floats) -> Ints: ...
def scan(
    points: Floats, log_weights: Floats, errors: Floats, thresholds: Floats, position: ScanPosition,
    stream: Stream, move: LocalMove | None, correction: Callable[[Floats], float],
) -> NDArray[np.bool_]: ...  # fmt: skip
