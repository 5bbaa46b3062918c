from psomh._core.glmm.conditional import Conditional
from psomh._core.glmm.likelihood import Likelihood
from psomh._core.glmm.scales import ScaleProposal
from psomh._core.stream import Stream
from psomh._typing import Floats

class Groupwise:
    def __init__(
        self,
        likelihood: Likelihood,
        conditional: Conditional,
        scales: ScaleProposal,
        centre: Floats,
    ) -> None: ...
    def start(self, stream: Stream) -> Floats: ...
    def run(self, state: Floats, count: int, stream: Stream) -> tuple[Floats, Floats]: ...
