from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats

SCORES: Floats

class ThetaProposal:
    mixture: TMixture
    knots: Floats
    dim: int
    def __init__(self, mixture: TMixture, knots: Floats) -> None: ...
    def sample(self, count: int, stream: Stream) -> tuple[Floats, Floats, Floats]: ...
