"""The parameters without units that several families share, with their default priors."""

from psomh.latent.data_scales import ResponseScale
from psomh.latent.family_parameters import Shape
from psomh.priors import HalfT, Priors, ScalePrior


class _CountShape(Shape):
    """Counts that are not overdispersed leave it to its prior, which must have a mean and an sd.

    That is scaled by the mean count, so that it still allows an excess variance of under a tenth.
    """

    def choose_prior(self, priors: Priors, response: ResponseScale) -> ScalePrior:
        assert isinstance(default := self.default_prior, HalfT)
        scale = float(f"{default.scale * max(response.mean_count, 1):.3g}")
        return ScalePrior(priors.shape or HalfT(default.df, scale))


COUNT_SHAPE = _CountShape("shape", default_prior=HalfT(5, 10))
SHAPE = Shape("shape", default_prior=HalfT(1, 10))
"""The prior has a heavy tail, so that very precise data are not forced to spread."""


def dispersion_parameter(name: str) -> Shape:
    """A multiple of the variance, which may be nothing or may be hundreds."""
    return Shape(name, default_prior=HalfT(1, 2), noise_power=1.0, first_guess=0.0)
