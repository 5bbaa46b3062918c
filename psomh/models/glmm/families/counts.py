"""The families of counts without a limit. `Family` and `ResponseFamily` explain each member."""

import math
from typing import TYPE_CHECKING

import numpy as np

from psomh._core.families import positive_densities
from psomh._core.families.row_density import RowDensity
from psomh._core.latent import response_densities
from psomh._core.latent.gamma_functions import log_gammas
from psomh._typing import Floats
from psomh.latent.data_scales import ResponseScale
from psomh.latent.family import KernelRecipe, Parameters, Summaries, Summary
from psomh.latent.family_parameters import FamilyParameter
from psomh.latent.rows import Rows
from psomh.models.glmm.families.links import LOG, POSITIVE_LINKS, log_weighted_sum
from psomh.models.glmm.families.response_family import ScalarFamily
from psomh.models.glmm.families.shapes import COUNT_SHAPE, dispersion_parameter
from psomh.runtime import validate
from psomh.runtime.extras import scipy_stats

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_LARGEST_COUNT = 2.0**53
"""Above this, a float cannot hold every whole number."""
_LARGEST_LIMIT = 9e8
"""Tail areas are not computed for much larger counts."""
_LARGEST_RATE = 1e18
"""NumPy refuses larger Poisson rates, which priors can give. There the noise is below rounding."""


def poisson_draws(rate: Floats, rng: np.random.Generator) -> Floats:
    enormous = ~(rate < _LARGEST_RATE)
    return np.where(enormous, rate, rng.poisson(np.where(enormous, 0, rate)))


def gamma_draws(mean: Floats, shape: Floats, rng: np.random.Generator) -> Floats:
    return rng.standard_gamma(shape, mean.shape) / shape * mean


class PoissonFamily(ScalarFamily):
    name = "poisson"
    links = POSITIVE_LINKS[:3]
    kernels = {LOG.name: KernelRecipe(response_densities.PoissonKernel)}
    wrappers = ScalarFamily.wrappers - {"dispersion"}
    pools = discrete = mass_at_zero = True
    lowest, density_cost = 0.0, 3.0

    def check(self, rows: Rows, response: str) -> None:
        valid = (rows.y >= 0) & (rows.y == np.floor(rows.y)) & (rows.y <= _LARGEST_COUNT)
        rule = f"be whole numbers from 0 to 2^53 for the {self.name} family"
        validate.require(response, rows.y, valid, rule)
        for name in {"censoring", "lb", "ub"}.intersection(rows.additions):
            limits = (
                rows.y * (rows.additions[name] != 0)
                if name == "censoring"
                else rows.additions[name]
            )
            rule = f"be censored and truncated only below {_LARGEST_LIMIT:g}"
            validate.require(response, limits, np.isinf(limits) | (limits < _LARGEST_LIMIT), rule)

    def rising_sides(self, rows: Rows, predictor: int) -> Floats:
        return -1.0 * (rows.y == 0)

    def density(self) -> RowDensity:
        return positive_densities.PoissonDensity()

    def density_constant(self, rows: Rows) -> Floats:
        return -log_gammas(rows.y + 1)

    constant = density_constant

    def summary(self, rows: Rows) -> Summary:
        totals = {"count": float(rows.weights @ rows.y), "weight": rows.weights.sum()}
        if self.link.name != LOG.name:
            return super().summary(rows) | totals
        return {"log_exposure": log_weighted_sum(rows.offset, rows.weights), **totals}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        """The overall rate. Half a count keeps its logarithm finite."""
        count = summaries["count"].sum()
        if self.link.name != LOG.name:
            scale = super().response_scale(summaries)
        else:
            log_exposure = float(np.logaddexp.reduce(summaries["log_exposure"]))
            scale = ResponseScale(math.log(count + 0.5) - log_exposure, 1.0)
        return scale.of_counts(count / summaries["weight"].sum())

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return self.mean(eta, parameters, rows)

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        return poisson_draws(self.mean(eta, parameters, rows), rng)

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        return scipy_stats().poisson(self.mean(eta, parameters, rows))

    def size_biased(
        self, eta: Floats, parameters: Parameters, rows: Rows, order: int = 1
    ) -> "rv_frozen":
        return scipy_stats().poisson(self.mean(eta, parameters, rows), loc=order)


class NegativeBinomialFamily(PoissonFamily):
    """Variance = mean + mean^2 / shape."""

    name = "negative_binomial"
    spellings: tuple[str, ...] = ("negativebinomial", "negbinomial", "negbin", "nbinom2")
    kernels = {LOG.name: KernelRecipe(response_densities.NegativeBinomialKernel)}
    wrappers = ScalarFamily.wrappers
    parameters: tuple[FamilyParameter, ...] = (COUNT_SHAPE,)
    density_cost = 8.0

    def parameter_statistic(self, rows: Rows) -> Floats:
        return rows.y

    def constant(self, rows: Rows) -> Floats:
        return np.zeros(len(rows))  # log y! is in the parameter term, where it cancels accurately

    def density(self) -> RowDensity:
        return positive_densities.NegativeBinomialDensity()

    def _shape(self, mean: Floats, parameters: Parameters) -> Floats:
        return parameters["shape"]

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        mean = self.mean(eta, parameters, rows)
        return mean + np.square(mean) / self._shape(mean, parameters)

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        mean = self.mean(eta, parameters, rows)
        return poisson_draws(gamma_draws(mean, self._shape(mean, parameters), rng), rng)

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        shape = self._shape(mean := self.mean(eta, parameters, rows), parameters)
        return scipy_stats().nbinom(shape, shape / (shape + mean))

    def size_biased(
        self, eta: Floats, parameters: Parameters, rows: Rows, order: int = 1
    ) -> "rv_frozen":
        shape = self._shape(mean := self.mean(eta, parameters, rows), parameters)
        return scipy_stats().nbinom(shape + order, shape / (shape + mean), loc=order)


class LinearNegativeBinomialFamily(NegativeBinomialFamily):
    """Variance = mean (1 + dispersion)."""

    name = "nbinom1"
    spellings = ()
    kernels = {}
    parameters = (dispersion_parameter("dispersion"),)
    density_cost = 14.0

    def density(self) -> RowDensity:
        return positive_densities.LinearNegativeBinomialDensity()

    def _shape(self, mean: Floats, parameters: Parameters) -> Floats:
        return np.clip(mean / parameters["dispersion"], 1e-300, 1e300)
