from collections.abc import Sequence
from typing import NamedTuple

from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints

class SweepRun(NamedTuple):
    points: Floats
    statistics: Floats

class Update:
    statistics: int
    def moves(self, coordinate: int) -> bool: ...

class Sweep:
    def __init__(
        self, prior: LatentPrior, likelihood: RowLikelihood, quadratic: bool,
        updates: Sequence[Update], periods: Ints, width: int, /,
    ) -> None: ...  # fmt: skip
    def run(self, point: Floats, count: int, sweeps: float, stream: Stream) -> SweepRun: ...

def matrix_weights(prior: LatentPrior, point: Floats) -> Floats: ...
