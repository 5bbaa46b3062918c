from psomh._core.mixture import Mixture
from psomh._core.stream import Stream
from psomh._typing import Floats

SCORES: Floats

class ScaleProposal:
    mixture: Mixture
    knots: Floats
    dim: int
    def __init__(self, mixture: Mixture, knots: Floats) -> None: ...
    def sample(self, count: int, stream: Stream) -> tuple[Floats, Floats, Floats]: ...
