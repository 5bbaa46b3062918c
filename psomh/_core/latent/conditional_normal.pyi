from collections.abc import Callable

from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.sparse_cholesky import CholeskyPattern
from psomh._typing import Floats

class ConditionalNormal:
    pattern: CholeskyPattern
    prior: LatentPrior
    latent: int
    dim: int
    def __init__(
        self,
        pattern: CholeskyPattern,
        prior: LatentPrior,
        anchor: Floats,
        curvature: Floats,
        score: Floats,
        drift: Floats,
        shares: Floats,
        powers: Floats,
    ) -> None: ...
    def step(self, theta: Floats) -> tuple[Floats, float]: ...
    def factor(self, theta: Floats) -> tuple[Floats, Floats]: ...
    def log_densities(self, points: Floats) -> Floats: ...
    def deviations(self, theta: Floats, z: Floats) -> Floats: ...
    def solver(self, theta: Floats) -> Callable[[Floats], Floats]: ...
