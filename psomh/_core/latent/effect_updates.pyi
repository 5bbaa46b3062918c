from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.gibbs_sweep import Sweep
from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.t_mixture import TMixture
from psomh._core.target import Target
from psomh._typing import Floats

class GlobalLaplace(Sweep):
    def __init__(
        self,
        prior: LatentPrior,
        likelihood: Target,
        gaussian: bool,
        intercept: Floats,
        slope: Floats,
        noise: TMixture,
    ) -> None: ...

class LocalLaplace(Sweep):
    def __init__(
        self,
        prior: LatentPrior,
        likelihood: Target,
        gaussian: bool,
        conditional: ConditionalNormal,
        df: float,
    ) -> None: ...

class ExactNormal(Sweep):
    def __init__(
        self, prior: LatentPrior, likelihood: Target, gaussian: bool, conditional: ConditionalNormal
    ) -> None: ...

class SingleWalk(Sweep):
    def __init__(
        self, prior: LatentPrior, likelihood: Target, gaussian: bool, rate: float
    ) -> None: ...

class BlockWalk(Sweep):
    def __init__(
        self, prior: LatentPrior, likelihood: Target, gaussian: bool, root: Floats, rate: float
    ) -> None: ...
