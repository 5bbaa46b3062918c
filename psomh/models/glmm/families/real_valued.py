"""The families of a location plus noise. `Family` and `ResponseFamily` explain each member."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from psomh._core.families import standard_distributions
from psomh._core.families.location_scale import LocationScale
from psomh._core.families.row_density import RowDensity
from psomh._core.latent import response_densities
from psomh._core.latent.row_likelihood import ParameterTable
from psomh._typing import Floats, Ints
from psomh.latent.data_scales import ResponseScale, pooled_moments
from psomh.latent.family import KernelRecipe, Parameters, Summaries, Summary
from psomh.latent.family_parameters import FamilyParameter, ResidualScale, Shape
from psomh.latent.rows import Rows
from psomh.models.glmm.families.links import IDENTITY, REAL_LINKS, MeanLink
from psomh.models.glmm.families.response_family import (
    FamilyOptions,
    ScalarFamily,
    chance_between,
)
from psomh.priors import Gamma
from psomh.runtime import validate
from psomh.runtime.extras import scipy_stats

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_KINK_WIDTH = 0.25
"""For proposals, a quantile's kink is spread over about this share of the residuals' sd, over the
cube root of the rows for each effect. That is the usual rate for smoothing a quantile's score."""


def weighted_mean_table(statistic: Floats, weights: Floats) -> ParameterTable:
    """The table for a parameter term that is linear in its statistic."""
    total = weights.sum(keepdims=True)
    return ParameterTable(statistic @ weights / np.where(total > 0, total, 1), total)


class GaussianFamily(ScalarFamily):
    name = "gaussian"
    spellings: tuple[str, ...] = ("normal",)
    links: tuple[MeanLink, ...] = REAL_LINKS
    kernels = {IDENTITY.name: KernelRecipe(response_densities.GaussianKernel)}
    wrappers = ScalarFamily.wrappers | {"se"}
    parameters: tuple[FamilyParameter, ...] = (ResidualScale(),)
    pools = quadratic = True
    density_cost, tail_cost = 4.0, 10.0

    def parameter_table(self, rows: Rows, cell: Ints) -> ParameterTable:
        """A pooled row keeps only its mean, so the spread within cells is counted here."""
        response = self.on_density_scale(rows.y)
        means = np.bincount(cell, rows.weights * response) / np.bincount(cell, rows.weights)
        return weighted_mean_table((response - means[cell]) ** 2, rows.weights)

    def statistics(self, rows: Rows) -> list[Floats]:
        return [np.ones(len(rows)), self.on_density_scale(rows.y)]

    def constant(self, rows: Rows) -> Floats:
        return self.density_constant(rows) - 0.5 * math.log(2 * math.pi)

    def density(self) -> RowDensity:
        return LocationScale(standard_distributions.StandardNormal(), 1)

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return np.broadcast_to(np.square(parameters["sd_residual"]), eta[0].shape)

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        return rng.normal(self.mean(eta, parameters, rows), parameters["sd_residual"])

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        return scipy_stats().norm(self.mean(eta, parameters, rows), parameters["sd_residual"])

    def _moment_above(self, gap: Floats, parameters: Parameters) -> Floats:
        """The noise's first moment beyond `gap`, over its density there."""
        return np.square(parameters["sd_residual"])

    def partial_mean(
        self, eta: Floats, parameters: Parameters, rows: Rows, lower: Floats, upper: Floats
    ) -> Floats:
        mean, frozen = self.mean(eta, parameters, rows), self.distribution(eta, parameters, rows)
        low, high = (
            frozen.pdf(end) * self._moment_above(np.where(np.isinf(end), 0, end - mean), parameters)
            for end in (lower, upper)
        )
        return mean * chance_between(frozen, lower, upper) + low - high

    def partial_square(
        self, eta: Floats, parameters: Parameters, rows: Rows, lower: Floats, upper: Floats
    ) -> Floats:
        """By parts, for Student's t. The normal is its limit as 1 / df goes to zero."""
        mean, frozen = self.mean(eta, parameters, rows), self.distribution(eta, parameters, rows)
        chance, heavy = chance_between(frozen, lower, upper), self._tail_weight(parameters)
        gaps = {
            side: np.where(np.isinf(end), 0, end - mean) for side, end in ((1, lower), (-1, upper))
        }
        edges = sum(
            side * gaps[side] * frozen.pdf(end) * self._moment_above(gaps[side], parameters)
            for side, end in ((1, lower), (-1, upper))
        )
        noise = ((1 - heavy) * edges + chance * parameters["sd_residual"] ** 2) / (1 - 2 * heavy)
        noise = np.where((heavy >= 0.5) & np.isinf(upper - lower), np.inf, noise)
        first = self.partial_mean(eta, parameters, rows, lower, upper)
        return noise + 2 * mean * first - np.square(mean) * chance

    def _tail_weight(self, parameters: Parameters) -> Floats | float:
        """One over the degrees of freedom."""
        return 0.0


class LognormalFamily(GaussianFamily):
    """The logarithm of the response is Gaussian."""

    name = "lognormal"
    spellings = ()
    links = (IDENTITY,)
    wrappers = ScalarFamily.wrappers
    lowest, has_survival = 0.0, True

    def check(self, rows: Rows, response: str) -> None:
        self.require_inside(rows, response, "be positive")

    def on_density_scale(self, y: Floats) -> Floats:
        return np.log(y)

    def density_constant(self, rows: Rows) -> Floats:
        return -np.log(rows.y)

    def summary(self, rows: Rows) -> Summary:
        return super().summary(replace(rows, y=np.log(rows.y)))

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        """A logarithm has no units, so 1 serves where the responses may hide the spread."""
        mean, sd = map(
            float, pooled_moments(summaries["weight"], summaries["mean"], summaries["sd"])
        )
        return ResponseScale(mean, max(sd, 1) if "censoring" in self.options.additions else sd or 1)

    def mean(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(eta[0] + 0.5 * parameters["sd_residual"] ** 2)

    mean_form = "exponential"

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return np.square(self.mean(eta, parameters, rows)) * np.expm1(
            parameters["sd_residual"] ** 2
        )

    link_variance = GaussianFamily.variance

    def survival(self, eta: Floats, parameters: Parameters, time: float) -> Floats:
        from scipy.special import ndtr

        return ndtr((eta[0] - math.log(time)) / parameters["sd_residual"])

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        return rng.lognormal(eta[0], parameters["sd_residual"])

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        return scipy_stats().lognorm(parameters["sd_residual"], scale=np.exp(eta[0]))

    def size_biased(
        self, eta: Floats, parameters: Parameters, rows: Rows, order: int = 1
    ) -> "rv_frozen":
        return self.distribution(eta + order * parameters["sd_residual"] ** 2, parameters, rows)

    partial_mean, partial_square = ScalarFamily.partial_mean, ScalarFamily.partial_square


class StudentFamily(GaussianFamily):
    """The mean plus `sd_residual` times a t variate with `df` degrees of freedom.

    df stays above 1. The response then has a mean, and a few tied responses cannot make the
    posterior improper. The default prior allows both heavy tails and nearly normal ones.
    """

    name = "student_t"
    spellings = ("student", "studentt", "t", "t_family")
    kernels = {IDENTITY.name: KernelRecipe(response_densities.StudentKernel, 4.0)}
    _CAUSES = (
        "Under heavy tails it is enough that over half of the responses tie, as ratings and zeros "
        "do: use another family for those. A response 1e14 times the noise has the same effect."
    )
    parameters = (ResidualScale(causes=_CAUSES), Shape("df", lower=1, default_prior=Gamma(2, 0.1)))
    pools = quadratic = one_mode = False
    density_cost, tail_cost = 8.0, 400.0
    parameter_table, constant = ScalarFamily.parameter_table, ScalarFamily.constant

    def density(self) -> RowDensity:
        return LocationScale(standard_distributions.StandardStudent(), 1)

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        df = parameters["df"]
        return super().variance(eta, parameters, rows) * np.where(df > 2, df / (df - 2), np.inf)

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        noise = rng.standard_t(parameters["df"], eta[0].shape)
        return self.mean(eta, parameters, rows) + parameters["sd_residual"] * noise

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        mean = self.mean(eta, parameters, rows)
        return scipy_stats().t(parameters["df"], mean, parameters["sd_residual"])

    def _moment_above(self, gap: Floats, parameters: Parameters) -> Floats:
        df = parameters["df"]
        return (df * np.square(parameters["sd_residual"]) + np.square(gap)) / (df - 1)

    def _tail_weight(self, parameters: Parameters) -> Floats:
        return 1 / parameters["df"]


class QuantileFamily(ScalarFamily):
    """The predictor is a quantile of the response, by the asymmetric Laplace likelihood.

    Its `mean` is that quantile: the likelihood is only a device, and its own mean is of no use.
    """

    name = "quantile"
    spellings = ("asym_laplace", "asymmetric_laplace")
    links = (IDENTITY,)
    wrappers = frozenset({"cens", "dispersion"})
    parameters = (ResidualScale(),)
    kinked = True
    density_cost, tail_cost = 4.0, 80.0

    def __init__(self, link: str | None = None, options: FamilyOptions | None = None) -> None:
        super().__init__(link, options)
        given = self.options.quantile
        self.quantile = validate.number("quantile", 0.5 if given is None else given, 0, 1)

    def describe(self) -> str:
        return f"{super().describe()}, quantile {self.quantile:g}"

    def density(self) -> RowDensity:
        spread = 1 / (self.quantile * (1 - self.quantile))  # of the noise, about
        width = _KINK_WIDTH * spread / max(self.rows_per_effect, 1) ** (1 / 3)
        noise = standard_distributions.StandardAsymmetricLaplace(self.quantile, width)
        return LocationScale(noise, 1)

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        relative = self.quantile**-2 + (1 - self.quantile) ** -2
        return np.broadcast_to(relative * np.square(parameters["sd_residual"]), eta[0].shape)

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        above, below = rng.standard_exponential((2, *eta[0].shape))
        noise = above / self.quantile - below / (1 - self.quantile)
        return eta[0] + parameters["sd_residual"] * noise
