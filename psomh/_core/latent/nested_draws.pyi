from psomh._core.latent.batched_normal import BatchedNormal
from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.theta_draws import ThetaProposal
from psomh._core.stream import Stream
from psomh._typing import Floats

def propose(
    thetas: ThetaProposal,
    conditional: ConditionalNormal,
    count: int,
    stream: Stream,
    batched: BatchedNormal | None = None,
) -> tuple[Floats, Floats]: ...
def draw_effects(
    theta: Floats,
    conditional: ConditionalNormal,
    stream: Stream,
    batched: BatchedNormal | None = None,
) -> tuple[Floats, Floats]: ...
