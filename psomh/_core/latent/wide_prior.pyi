from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.target import Target
from psomh._core.wide_target import WideTarget

def wide_prior(prior: LatentPrior) -> Target: ...

class WidePrior(WideTarget):
    def __init__(self, prior: LatentPrior) -> None: ...
