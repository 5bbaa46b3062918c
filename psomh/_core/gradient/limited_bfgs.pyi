from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats

class LimitedBfgs:
    def __init__(self, target: Target, centre: Floats, scale: Floats, stream: Stream) -> None: ...
    def climb(
        self, start: Floats, gradients: int, home: float = 0
    ) -> tuple[Floats, float, bool]: ...
