from collections.abc import Sequence

from psomh._core.latent.precisions import Hyperprior, Precision
from psomh._core.target import Target
from psomh._typing import Floats

class LatentPrior(Target):
    latent: int
    def __init__(
        self,
        latent: int,
        precisions: Sequence[Precision],
        matrices: Sequence[object],
        hyperpriors: Sequence[Hyperprior],
        constant: float,
    ) -> None: ...
    def dense_precision(self, point: Floats) -> Floats: ...
