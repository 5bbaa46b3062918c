from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.moves.chain import Move

class GibbsSweep(Move):
    def __init__(
        self, prior: LatentPrior, likelihood: RowLikelihood, quadratic: bool, /, *settings: object
    ) -> None: ...
