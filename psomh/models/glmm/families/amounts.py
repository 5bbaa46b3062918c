"""The families of positive amounts and times. `Family` and `ResponseFamily` explain each member."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from psomh._core.families import positive_densities
from psomh._core.families.location_scale import LocationScale
from psomh._core.families.row_density import RowDensity
from psomh._core.families.standard_distributions import StandardExtremeValue
from psomh._core.latent.response_densities import GammaKernel
from psomh._core.latent.row_likelihood import ParameterTable
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.data_scales import ResponseScale
from psomh.latent.family import FamilyPoints, KernelRecipe, Parameters, Summaries, Summary
from psomh.latent.family_parameters import FamilyParameter, Shape
from psomh.latent.rows import Rows
from psomh.models.glmm.families.censoring import event_count
from psomh.models.glmm.families.counts import gamma_draws, poisson_draws
from psomh.models.glmm.families.links import GUMBEL_VARIANCE, LOG, POSITIVE_LINKS, MeanLink
from psomh.models.glmm.families.real_valued import weighted_mean_table
from psomh.models.glmm.families.response_family import RowTotal, ScalarFamily
from psomh.models.glmm.families.shapes import SHAPE, dispersion_parameter
from psomh.posterior import Variable
from psomh.priors import BetaPrime, HalfT, ScalePrior
from psomh.runtime import validate
from psomh.runtime.extras import scipy_stats

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_ON_LATTICE, _FEW_STEPS = 1e-6, 20
"""If most responses are under this many steps of a lattice, a power near 1 can spike on each."""
_JUMP_SDS = 6
"""A Poisson count has under 1e-8 of its mass beyond this many times one more than its sd."""


class _PositiveFamily(ScalarFamily):
    """Its density is that of the response's logarithm."""

    lowest, has_survival = 0.0, True

    def check(self, rows: Rows, response: str) -> None:
        self.require_inside(rows, response, "be positive")

    def on_density_scale(self, y: Floats) -> Floats:
        return np.log(y)

    def density_constant(self, rows: Rows) -> Floats:
        return -np.log(rows.y)


class GammaFamily(_PositiveFamily):
    """Variance = mean^2 / shape."""

    name = "gamma"
    spellings = ("zigamma",)
    links = POSITIVE_LINKS
    kernels = {LOG.name: KernelRecipe(GammaKernel)}
    parameters = (SHAPE,)
    pools = True
    density_cost = 5.0

    def parameter_statistic(self, rows: Rows) -> Floats:
        return np.log(rows.y)

    def parameter_table(self, rows: Rows, cell: Ints) -> ParameterTable:
        return weighted_mean_table(self.parameter_statistic(rows), rows.weights)

    def density(self) -> RowDensity:
        return positive_densities.GammaDensity()

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return np.square(self.mean(eta, parameters, rows)) / parameters["shape"]

    def survival(self, eta: Floats, parameters: Parameters, time: float) -> Floats:
        from scipy.special import gammaincc

        shape = parameters["shape"]
        return gammaincc(shape, shape * time / self.link.inverse(eta[0]))

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        return gamma_draws(self.mean(eta, parameters, rows), parameters["shape"], rng)

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        shape = parameters["shape"]
        return scipy_stats().gamma(shape, scale=self.mean(eta, parameters, rows) / shape)

    def size_biased(
        self, eta: Floats, parameters: Parameters, rows: Rows, order: int = 1
    ) -> "rv_frozen":
        shape = parameters["shape"]
        return scipy_stats().gamma(shape + order, scale=self.mean(eta, parameters, rows) / shape)


@dataclass(frozen=True, kw_only=True)
class _InverseScale(Shape):
    """One over the scale of the noise in the predictor."""

    def unit(self, coordinate: float) -> float:
        return math.exp(-coordinate)


class WeibullFamily(_PositiveFamily):
    """P(Y > y) = exp(-(y / exp(eta))^shape), as in R's survreg."""

    name = "weibull"
    links: tuple[MeanLink, ...] = (LOG,)
    parameters: tuple[FamilyParameter, ...] = (
        _InverseScale("shape", default_prior=HalfT(1, 5), noise_power=-2.0, first_guess=0.0),
    )
    density_cost, tail_cost = 5.0, 6.0

    def density(self) -> RowDensity:
        return LocationScale(StandardExtremeValue(), -1)

    def summary(self, rows: Rows) -> Summary:
        """The total time is shared among the events alone."""
        return super().summary(rows) | {"weight": event_count(rows)}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        events = np.fmax(summaries["weight"].sum(keepdims=True), 0.5)
        return super().response_scale({**summaries, "weight": events})

    def _shape(self, parameters: Parameters) -> Floats | float:
        return parameters["shape"]

    def mean(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        from scipy.special import gammaln

        with np.errstate(over="ignore"):
            return np.exp(eta[0] + gammaln(1 + 1 / self._shape(parameters)))

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        from scipy.special import gammaln

        power = 1 / self._shape(parameters)
        relative = np.expm1(gammaln(1 + 2 * power) - 2 * gammaln(1 + power))
        return np.square(self.mean(eta, parameters, rows)) * relative

    def link_variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return np.full_like(eta[0], GUMBEL_VARIANCE) / np.square(self._shape(parameters))

    def survival(self, eta: Floats, parameters: Parameters, time: float) -> Floats:
        return np.exp(-np.exp(self._shape(parameters) * (math.log(time) - eta[0])))

    def hazard_power(self, values: Values) -> Floats | float:
        return -self._shape(values)

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(eta[0] - rng.gumbel(size=eta[0].shape) / self._shape(parameters))

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        return scipy_stats().weibull_min(self._shape(parameters), scale=np.exp(eta[0]))

    def size_biased(
        self, eta: Floats, parameters: Parameters, rows: Rows, order: int = 1
    ) -> "rv_frozen":
        shape = self._shape(parameters)
        return scipy_stats().gengamma(1 + order / shape, shape, scale=np.exp(eta[0]))


class ExponentialFamily(WeibullFamily):
    """The Weibull of shape 1."""

    name = "exponential"
    wrappers = ScalarFamily.wrappers - {"dispersion"}
    parameters = ()

    def _shape(self, parameters: Parameters) -> float:
        return 1.0


class TweedieFamily(ScalarFamily):
    """Variance = dispersion mean^power, with a power between 1 and 2, and a chance of zero.

    The dispersion has units that depend on the power. So the parameter is the relative dispersion,
    which is the squared coefficient of variation where the mean is the learnt `unit`.
    """

    name = "tweedie"
    links = (LOG,)
    wrappers = frozenset({"zero_inflation", "dispersion"})
    # A power near 1 has a likelihood with a spike for every lattice that the responses lie near.
    _POWER = Shape(
        "power_odds", default_prior=BetaPrime(2, 2), noise_power=0.0, first_guess=0.0,
        adjustable=False,
    )  # fmt: skip
    parameters: tuple[FamilyParameter, ...] = (dispersion_parameter("relative_dispersion"), _POWER)
    mass_at_zero = True
    lowest, density_cost = 0.0, 60.0
    learnt: Saved = {"unit": 1.0}

    def having_learnt(self, learnt: Saved) -> Self:
        return super().having_learnt({"unit": validate.number("unit", learnt["unit"], low=0)})

    def fitted_to(self, summaries: Summaries, total: RowTotal) -> Self:
        if summaries["on_lattice"].sum() > max(summaries["positive"].sum() / 2, _FEW_STEPS):
            raise ValueError(
                "the responses are small counts, or multiples of one amount. A Tweedie likelihood "
                "then grows without limit as its power nears 1: use nbinom1 or negative_binomial."
            )
        mean = float(summaries["total"].sum() / summaries["weight"].sum())
        return self.having_learnt({"unit": mean or 1.0})

    def under(self, priors: Sequence[ScalePrior]) -> Self:
        """A `Fixed` value is that of the dispersion itself, and not of its relative form."""
        return self.having_learnt({"unit": 1.0}) if priors[0].is_fixed else self

    def check(self, rows: Rows, response: str) -> None:
        validate.require(response, rows.y, rows.y >= 0, "be zero or more for the tweedie family")

    def rising_sides(self, rows: Rows, predictor: int) -> Floats:
        return -1.0 * (rows.y == 0)

    def summary(self, rows: Rows) -> Summary:
        positive = rows.y[rows.y > 0]
        steps = positive / positive.min(initial=math.inf)
        coarse = (np.abs(steps - steps.round()) < _ON_LATTICE).all() or (positive % 1 == 0).all()
        return super().summary(rows) | {
            "total": float(rows.weights @ rows.y),
            "positive": len(positive),
            "on_lattice": coarse * np.count_nonzero(steps < _FEW_STEPS),
        }

    def density(self) -> RowDensity:
        return positive_densities.TweedieDensity(math.log(self.learnt["unit"]))

    def density_extra(self, rows: Rows) -> Floats:
        return np.log(np.where(rows.y > 0, rows.y, 1))

    def density_constant(self, rows: Rows) -> Floats:
        return -self.density_extra(rows)

    def describe_priors(self, priors: list[ScalePrior]) -> dict[str, str]:
        label = f"dispersion / {self.learnt['unit']:.4g}^(2 - power)"
        label = "dispersion" if priors[0].is_fixed else label
        lines = {label: str(priors[0].prior)} if len(priors) > 1 else {}
        return lines | {"power - 1": str(priors[-1].prior).replace("Prime", "")}

    def variables(self) -> dict[str, Variable]:
        return {name: Variable({}) for name in ("dispersion", "power")[-len(self.parameters) :]}

    def dispersion_from(self, log_values: Floats, parameters: Parameters) -> Parameters:
        return {"dispersion": np.exp(log_values) * self.learnt["unit"] ** (2 - parameters["power"])}

    def record(self, points: FamilyPoints) -> Values:
        *relative, log_odds = points.coordinates.T
        power = {"power": 1 + 1 / (1 + np.exp(-log_odds))}
        return {**(self.dispersion_from(relative[0], power) if relative else {}), **power}

    def locate(self, values: Values) -> FamilyPoints:
        columns = [np.log((values["power"] - 1) / (2 - values["power"]))]
        if len(self.parameters) > 1:
            units = self.dispersion_from(np.zeros(1), values)["dispersion"]
            columns.insert(0, np.log(values["dispersion"] / units))
        return FamilyPoints(np.column_stack(columns))

    def log_jacobian(self, coordinates: Floats) -> Floats:
        values = self.record(FamilyPoints(coordinates))
        return np.log(values.get("dispersion", 1) * (values["power"] - 1) * (2 - values["power"]))

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return parameters["dispersion"] * self.mean(eta, parameters, rows) ** parameters["power"]

    def _jumps(self, eta: Floats, parameters: Parameters, rows: Rows) -> tuple[Floats, Floats]:
        """A response sums a Poisson number of gamma variates: that rate, and their scale."""
        mean, power = self.mean(eta, parameters, rows), parameters["power"]
        rate = mean ** (2 - power) / (parameters["dispersion"] * (2 - power))
        return rate, parameters["dispersion"] * (power - 1) * mean ** (power - 1)

    def chances_around(
        self, eta: Floats, parameters: Parameters, rows: Rows
    ) -> tuple[Floats, Floats, Floats]:
        """Those of zero, of a positive response up to the row's own, and of a larger one."""
        from scipy.special import gammainc, gammaln

        rate, size = self._jumps(eta, parameters, rows)
        shape = (2 - parameters["power"]) / (parameters["power"] - 1)
        reach = _JUMP_SDS * (np.sqrt(rate) + 1)
        first = np.maximum(np.floor(rate - reach), 1)
        # The terms change smoothly over this many jumps, so one can stand for them all.
        stride = np.where(first > 1, np.maximum(np.floor(np.sqrt(rate / (1 + shape))), 1), 1)
        under, over = np.zeros((2, *rate.shape))
        for step in range(math.ceil(((rate + reach - first) / stride).max())):
            jumps = first + step * stride
            mass = stride * np.exp(jumps * np.log(rate) - rate - gammaln(jumps + 1))
            share = gammainc(jumps * shape, rows.y / size)
            under, over = under + mass * share, over + mass * (1 - share)
        return np.exp(-rate), under, over

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            (rate, size), power = self._jumps(eta, parameters, rows), parameters["power"]
            return rng.standard_gamma(poisson_draws(rate, rng) * (2 - power) / (power - 1)) * size
