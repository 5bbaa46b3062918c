from psomh._core.latent.family_kernel import FamilyKernel
from psomh._core.latent.latent_prior import LatentPrior
from psomh._typing import Floats

def line_integrals(
    kernel: FamilyKernel,
    weights: Floats,
    shifts: Floats,
    slopes: Floats,
    parameters: Floats,
    starts: Floats,
    copies: int,
) -> Floats: ...
def parameter_terms(kernel: FamilyKernel, statistic: float, parameters: Floats) -> Floats: ...
def prior_quadratics(prior: LatentPrior, points: Floats) -> tuple[Floats, Floats]: ...
