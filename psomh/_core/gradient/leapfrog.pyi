from typing import Self

from numpy.typing import ArrayLike

from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Values

class DualAveraging:
    def __init__(self, step: float, rate: float, stiffness: float) -> None: ...

class Walker:
    target: Target
    step: float
    scale: Floats
    @property
    def point(self) -> Floats: ...
    def moved(self, target: Target, point: Floats, scale: ArrayLike) -> Self: ...
    def find_step(self, stream: Stream) -> None: ...
    def run(
        self, count: int, stream: Stream, tuner: DualAveraging | None = None
    ) -> tuple[Floats, Values, Floats]: ...
