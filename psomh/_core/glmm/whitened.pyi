from psomh._core.glmm.conditional import Conditional
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats

class Whitened(Target):
    def __init__(
        self, joint: Target, conditional: Conditional, centre: Floats, root: Floats
    ) -> None: ...
    def to_natural(self, points: Floats, stream: Stream) -> Floats: ...
    def from_natural(self, points: Floats, stream: Stream) -> Floats: ...
