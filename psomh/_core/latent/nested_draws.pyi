from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.theta_draws import ThetaProposal
from psomh._core.stream import Stream
from psomh._typing import Floats

def propose(
    thetas: ThetaProposal,
    conditional: ConditionalNormal,
    count: int,
    stream: Stream,
    lanes: bool | None = None,
) -> tuple[Floats, Floats]: ...
