from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats

class AxisMixture(Target):
    def __init__(self, dim: int, df: float, share: float) -> None: ...
    def sample(self, count: int, stream: Stream) -> Floats: ...
