from collections.abc import Sequence

from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats

class StochasticLangevin:
    def __init__(
        self,
        prior: Target,
        batches: Sequence[Target],
        corrections: Floats,
        root: Floats,
        step: float,
        steps: int,
    ) -> None: ...
    def run(self, point: Floats, count: int, stream: Stream) -> tuple[Floats, Floats]: ...
