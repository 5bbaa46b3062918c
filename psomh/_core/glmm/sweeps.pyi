from psomh._core.glmm.conditional import Conditional
from psomh._core.glmm.gibbs import Sweep
from psomh._core.glmm.prior import Prior
from psomh._core.mixture import Mixture
from psomh._core.target import Target
from psomh._typing import Floats

class GlobalLaplace(Sweep):
    def __init__(
        self,
        prior: Prior,
        likelihood: Target,
        gaussian: bool,
        intercept: Floats,
        slope: Floats,
        noise: Mixture,
    ) -> None: ...

class LocalLaplace(Sweep):
    def __init__(
        self, prior: Prior, likelihood: Target, gaussian: bool, conditional: Conditional, df: float
    ) -> None: ...

class ExactNormal(Sweep):
    def __init__(
        self, prior: Prior, likelihood: Target, gaussian: bool, conditional: Conditional
    ) -> None: ...

class SingleWalk(Sweep):
    def __init__(self, prior: Prior, likelihood: Target, gaussian: bool, rate: float) -> None: ...

class BlockWalk(Sweep):
    def __init__(
        self, prior: Prior, likelihood: Target, gaussian: bool, root: Floats, rate: float
    ) -> None: ...
