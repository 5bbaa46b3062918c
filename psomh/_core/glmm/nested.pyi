from psomh._core.glmm.conditional import Conditional
from psomh._core.glmm.likelihood import Likelihood
from psomh._core.glmm.scales import ScaleProposal
from psomh._core.independence import LocalMove
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints

def propose(
    scales: ScaleProposal,
    conditional: Conditional,
    count: int,
    stream: Stream,
    lanes: bool | None = None,
) -> tuple[Floats, Floats]: ...

class LevelMoves(LocalMove):
    def __init__(
        self, likelihood: Likelihood, conditional: Conditional, by_row: Floats, levels: Ints
    ) -> None: ...
    def excess(self, points: Floats) -> Floats: ...
