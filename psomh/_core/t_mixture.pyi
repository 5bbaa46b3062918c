from numpy.typing import ArrayLike

from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats

class TMixture(Target):
    weights: Floats
    means: Floats
    factors: Floats
    df: Floats
    def __init__(
        self, weights: ArrayLike, means: ArrayLike, factors: ArrayLike, df: ArrayLike
    ) -> None: ...
    def sample(self, count: int, stream: Stream) -> tuple[Floats, Floats]: ...
