from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats

MOST_LAYERS: int

class GroupIntegrals(Target):
    def __init__(
        self,
        likelihood: RowLikelihood,
        prior: LatentPrior,
        blocks: object,
        nodes: tuple[int, ...],
        central: object,
    ) -> None: ...
    def draw(self, shared: Floats, stream: Stream) -> tuple[Floats, Floats]: ...
    def at_modes(self, shared: Floats) -> Floats: ...
