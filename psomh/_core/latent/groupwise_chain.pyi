from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.row_likelihood import Likelihood
from psomh._core.latent.theta_draws import ScaleProposal
from psomh._core.stream import Stream
from psomh._typing import Floats

class Groupwise:
    def __init__(
        self,
        likelihood: Likelihood,
        conditional: ConditionalNormal,
        scales: ScaleProposal,
        centre: Floats,
    ) -> None: ...
    def start(self, stream: Stream) -> Floats: ...
    def run(self, state: Floats, count: int, stream: Stream) -> tuple[Floats, Floats]: ...
