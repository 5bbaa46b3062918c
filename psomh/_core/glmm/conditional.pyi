from collections.abc import Callable

from psomh._core.glmm.pattern import Pattern
from psomh._core.glmm.prior import Prior
from psomh._core.target import Target
from psomh._typing import Floats

class Conditional:
    pattern: Pattern
    prior: Prior
    latent: int
    dim: int
    def __init__(
        self,
        pattern: Pattern,
        prior: Prior,
        anchor: Floats,
        curvature: Floats,
        score: Floats,
        drift: Floats | None = None,
        exponent: float = 0.0,
    ) -> None: ...
    def step(self, theta: Floats) -> tuple[Floats, float]: ...
    def deviations(self, theta: Floats, z: Floats) -> Floats: ...
    def solver(self, theta: Floats) -> Callable[[Floats], Floats]: ...

class Marginal(Target):
    def __init__(self, conditional: Conditional, likelihood: Target) -> None: ...
