from typing import NamedTuple

from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.latent.theta_draws import ThetaProposal
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats

class GroupwiseRun(NamedTuple):
    points: Floats
    accepted: Floats
    group_shares: Floats
    log_ratios: Floats
    changes: Floats

class Groupwise:
    def __init__(
        self,
        likelihood: RowLikelihood,
        conditional: ConditionalNormal,
        thetas: ThetaProposal,
        centre: Floats,
        correction: Target | None = None,
    ) -> None: ...
    def start(self, stream: Stream) -> Floats: ...
    def run(self, state: Floats, count: int, stream: Stream) -> GroupwiseRun: ...
