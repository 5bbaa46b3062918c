from psomh._core.independence_scan import LocalMove
from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.row_likelihood import Likelihood
from psomh._core.latent.theta_draws import ScaleProposal
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints

def propose(
    scales: ScaleProposal,
    conditional: ConditionalNormal,
    count: int,
    stream: Stream,
    lanes: bool | None = None,
) -> tuple[Floats, Floats]: ...

class LevelMoves(LocalMove):
    def __init__(
        self, likelihood: Likelihood, conditional: ConditionalNormal, by_row: Floats, levels: Ints
    ) -> None: ...
    def excess(self, points: Floats) -> Floats: ...
