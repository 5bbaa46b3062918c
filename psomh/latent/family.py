"""The declaration of a family: all that the engine knows of a response distribution."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from psomh._core.latent.family_kernel import FamilyKernel
from psomh._core.latent.row_likelihood import ParameterTable
from psomh._typing import Floats, Ints
from psomh.latent.data_scales import ResponseScale, pooled_moments
from psomh.latent.rows import Rows
from psomh.priors import PositivePrior, Priors, ScalePrior
from psomh.runtime import validate
from psomh.runtime.errors import ModeError

RESIDUAL = "residual"
"""The key of the residual sd in `Priors`. No term may have this name."""
_LARGEST_SHAPE = 1e8
_LEAST_RELATIVE_SD = 1e-14
"""Beyond either limit, the noise that is left in the response is mostly rounding."""
_EXACT_FIT = "Check for a constant response, or a predictor that repeats it."

Parameters: TypeAlias = Mapping[str, Floats]
"""Draws of a family's parameters by name, each shaped (draw, 1)."""
Summaries: TypeAlias = Mapping[str, Floats]
"""The entries of `Family.summary` by name, each with a number for every part of the data."""


@dataclass(frozen=True)
class Link:
    """The map between the mean response and the first linear predictor.

    Default priors are scaled to a typical linear predictor. The base class suits a link that
    leaves it without units, such as the logit.
    """

    name: str
    inverse: Callable[[Floats], Floats]
    limit: float = math.inf
    """The largest size of predictor at which the inverse neither overflows nor underflows."""

    def summary(self, response: Floats, rows: Rows) -> dict[str, float]:
        """What `response_scale` needs to know of one part of the data."""
        counts = rows.weights * rows.trials
        return {"weight": counts.sum(), "offset": float(pooled_moments(counts, rows.offset, 0)[0])}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        """It must not depend on how the data were split, and must undo a shift of the offset."""
        offset, _ = pooled_moments(summaries["weight"], summaries["offset"], 0)
        return ResponseScale(0.0 - float(offset), 1.0)


@dataclass(frozen=True)
class FamilyParameter:
    """A family's own parameter, the same in every row. Its coordinate is log(value - `lower`)."""

    name: str
    lower: float = 0.0
    """Its prior is truncated here."""
    noise_power: ClassVar[float]
    """The variance that it governs goes as this power of it. Only proposals rely on that."""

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
    """A parameter without units, whose prior is set by `Priors(shape=)`."""

    default_prior: PositivePrior
    noise_power = -1.0

    def prior_keys(self) -> dict[str, list[str]]:
        return {"shape": [self.name]}

    def choose_prior(self, priors: Priors, response: ResponseScale) -> ScalePrior:
        return ScalePrior(priors.shape or self.default_prior)

    def start(self, response: ResponseScale) -> float:
        return 1.0

    def check(self, coordinate: float, response: ResponseScale) -> None:
        if coordinate > math.log(_LARGEST_SHAPE):
            raise ModeError(
                f"{self.name} passes {_LARGEST_SHAPE:g}: the model fits the response all but "
                f"exactly. {_EXACT_FIT}"
            )


@dataclass(frozen=True)
class ResidualScale(FamilyParameter):
    """The noise, in the units of the predictor. `Priors` treats it as the term "residual"."""

    name: str = "sd_residual"
    causes: str = _EXACT_FIT
    """What to tell the user if it collapses."""
    noise_power = 2.0

    def prior_keys(self) -> dict[str, list[str]]:
        return {"sd": [RESIDUAL], "variance": [RESIDUAL]}

    def choose_prior(self, priors: Priors, response: ResponseScale) -> ScalePrior:
        return ScalePrior.of_sd(priors, RESIDUAL, response.scale)

    def start(self, response: ResponseScale) -> float:
        return math.log(response.scale)

    def check(self, coordinate: float, response: ResponseScale) -> None:
        if coordinate < math.log(_LEAST_RELATIVE_SD * response.size):
            raise ModeError(
                f"{self.name} collapses to zero: the model fits the response exactly, so the "
                f"posterior is improper. {self.causes}"
            )

    def unit(self, coordinate: float) -> float:
        return math.exp(coordinate)


class Family:
    """A response distribution with one of its links.

    A row's log density is its kernel's value at the row's `statistics`, plus the kernel's
    parameter term at its `parameter_statistic`, plus its `constant`. Every default here is safe
    for any family. Linear predictors `eta` are shaped (predictor, draw, row).
    """

    name: ClassVar[str]
    spellings: ClassVar[tuple[str, ...]] = ()
    """Other names that `family=` accepts."""
    kernels: ClassVar[Mapping[Link, type[FamilyKernel]]]
    """The kernel for each link, the default first."""
    predictors: ClassVar[tuple[str, ...]] = ("mean",)
    """A term says which of these it adds to. The link and the offset belong to the first."""
    parameters: ClassVar[tuple[FamilyParameter, ...]] = ()
    """The one that measures the noise comes first."""
    pools: ClassVar[bool] = False
    """Whether rows with equal predictors may be replaced by one, with their statistics added.

    That is true only if the kernel's value is linear in the statistics, as in an exponential
    family, or if `parameter_table` makes up the difference.
    """
    one_mode: ClassVar[bool] = False
    """Whether a row keeps its pull however far off it is, as under any log-concave likelihood.

    The effects then have one mode given theta, and the search for others is skipped.
    """
    quadratic: ClassVar[bool] = False
    """Whether it is normal in its one predictor, with the residual sd as its one parameter."""
    binary: ClassVar[bool] = False
    """Whether the response counts successes, and so may be given as two labels."""
    takes_trials: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    """Whether every response is a whole number."""

    def __init__(self, link: str | None = None) -> None:
        links = {each.name: each for each in self.kernels}
        chosen = validate.choice(f"the {self.name} family's link", link or next(iter(links)), links)
        self.link, self.kernel = links[chosen], self.kernels[links[chosen]]
        self.noise_powers = np.array([each.noise_power for each in self.parameters])

    def check(self, rows: Rows, response: str) -> None:
        """Raise unless every response is possible. `response` is its name, for the message."""

    def rising_sides(self, rows: Rows) -> Floats | None:
        """1 for each row whose likelihood only rises with the first predictor, -1 if it only falls.

        0 for a row whose likelihood has a peak, and None if they all do.
        """
        return None

    def statistics(self, rows: Rows) -> list[Floats]:
        """What the kernel needs of each row at unit weight: n, y and any more.

        The engine multiplies n by the row's weight. If the family `pools`, it multiplies them all.
        """
        return [np.ones(len(rows)), rows.y]

    def parameter_statistic(self, rows: Rows) -> Floats:
        """What the kernel's parameter term needs of each row."""
        return np.zeros(len(rows))

    def parameter_table(self, rows: Rows, cell: Ints) -> ParameterTable:
        """Weighted parameter statistics that stand for all the rows, which pool by `cell`."""
        distinct, which = np.unique(self.parameter_statistic(rows), return_inverse=True)
        return ParameterTable(distinct, np.bincount(which, rows.weights).astype(np.float64))

    def constant(self, rows: Rows) -> Floats:
        """The part of each row's log density that depends on the data alone."""
        return np.zeros(len(rows))

    def summary(self, rows: Rows) -> dict[str, float]:
        """See `Link.summary`."""
        return self.link.summary(self.statistics(rows)[1], rows)

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        """See `Link.response_scale`."""
        return self.link.response_scale(summaries)

    def mean(self, eta: Floats, parameters: Parameters) -> Floats:
        """The expected response per trial, shaped (draw, row)."""
        with np.errstate(over="ignore"):
            return self.link.inverse(eta[0])

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        """Responses drawn at these predictors, shaped (draw, row)."""
        raise NotImplementedError

    def units(self, coordinates: Floats) -> Floats:
        """For each predictor, in a column: the distance over which a row's curvature changes."""
        units = np.ones((len(self.predictors), 1))
        units[0] = math.prod(p.unit(t) for p, t in zip(self.parameters, coordinates, strict=True))
        return units
