"""A family's own parameters, which are the same in every row."""

import math
from dataclasses import dataclass

import numpy as np

from psomh.latent.data_scales import ResponseScale
from psomh.priors import PositivePrior, Priors, ScalePrior
from psomh.runtime.errors import ModeError

RESIDUAL = "residual"
"""The key of the residual sd in `Priors`. No term may have this name."""
_LARGEST_SHAPE = 1e8
_LEAST_RELATIVE_SD = 1e-14
"""Beyond either limit, the noise that is left in the response is mostly rounding."""
_EXACT_FIT = "Check for a constant response, or a predictor that repeats it."


@dataclass(frozen=True)
class FamilyParameter:
    """A positive quantity. Its coordinate is log(value - `lower`)."""

    name: str
    lower: float = 0.0
    """Its prior is truncated here."""
    noise_power: float = 0.0
    """The variance that it governs, if any, goes as this power of it. Only proposals rely on it."""

    def multiplied(self, coordinate: float, factor: float) -> float:
        """The coordinate of a value that is `factor` times as large."""
        return float(np.log(factor * np.exp(coordinate) + (factor - 1) * self.lower))

    def prior_keys(self) -> dict[str, list[str]]:
        """The arguments of `Priors` that can set its prior, each with the key that names it."""
        raise NotImplementedError

    def choose_prior(self, priors: Priors, response: ResponseScale) -> ScalePrior:
        """The user's prior, or else the default."""
        raise NotImplementedError

    def start(self, response: ResponseScale) -> float:
        """A coordinate from which to search for the mode."""
        raise NotImplementedError

    def check(self, coordinate: float, response: ResponseScale) -> None:
        """Raise `ModeError` if the search is running off to an improper posterior."""

    def unit(self, coordinate: float) -> float:
        """The factor by which it stretches the likelihood along the first predictor."""
        return 1.0


@dataclass(frozen=True, kw_only=True)
class Shape(FamilyParameter):
    """A parameter without units. If it is `adjustable`, `Priors(shape=)` sets its prior."""

    default_prior: PositivePrior
    noise_power: float = -1.0
    first_guess: float = 1.0
    """Of its coordinate."""
    adjustable: bool = True

    def prior_keys(self) -> dict[str, list[str]]:
        return {"shape": [self.name]} if self.adjustable else {}

    def choose_prior(self, priors: Priors, response: ResponseScale) -> ScalePrior:
        return ScalePrior((priors.shape if self.adjustable else None) or self.default_prior)

    def start(self, response: ResponseScale) -> float:
        return self.first_guess

    def check(self, coordinate: float, response: ResponseScale) -> None:
        if self.noise_power < 0 and coordinate > math.log(_LARGEST_SHAPE):
            raise ModeError(
                f"{self.name} passes {_LARGEST_SHAPE:g}: the model fits the response all but "
                f"exactly. {_EXACT_FIT}"
            )


@dataclass(frozen=True)
class ResidualScale(FamilyParameter):
    """The noise, in the units of the response. `Priors` treats it as the term "residual"."""

    name: str = "sd_residual"
    noise_power: float = 2.0
    causes: str = _EXACT_FIT
    """What to tell the user if it collapses."""

    def prior_keys(self) -> dict[str, list[str]]:
        return {"sd": [RESIDUAL], "variance": [RESIDUAL]}

    def choose_prior(self, priors: Priors, response: ResponseScale) -> ScalePrior:
        return ScalePrior.of_sd(priors, RESIDUAL, response.without_link.scale)

    def start(self, response: ResponseScale) -> float:
        return math.log(response.without_link.scale)

    def check(self, coordinate: float, response: ResponseScale) -> None:
        if coordinate < math.log(_LEAST_RELATIVE_SD * response.without_link.size):
            raise ModeError(
                f"{self.name} collapses to zero: the model fits the response exactly, so the "
                f"posterior is improper. {self.causes}"
            )

    def unit(self, coordinate: float) -> float:
        return math.exp(coordinate)
