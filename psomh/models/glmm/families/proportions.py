"""The families whose mean is a proportion. `Family` and `ResponseFamily` explain each member."""

from typing import TYPE_CHECKING

import numpy as np

from psomh._core.families import proportion_densities
from psomh._core.families.category_kernels import ThresholdKernel
from psomh._core.families.row_density import RowDensity
from psomh._core.latent.gamma_functions import log_gammas
from psomh._core.latent.response_densities import LogitKernel
from psomh._typing import Floats
from psomh.latent.data_scales import ResponseScale
from psomh.latent.family import KernelRecipe, Parameters, Summaries, Summary
from psomh.latent.rows import Rows
from psomh.models.glmm.families.links import LOGIT, PROPORTION_LINKS, QUANTILE_LINKS
from psomh.models.glmm.families.response_family import ScalarFamily
from psomh.models.glmm.families.shapes import COUNT_SHAPE, SHAPE
from psomh.runtime import validate
from psomh.runtime.extras import scipy_stats

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_MOST_TRIALS = 1e13
"""Beyond this total, rounding in the log likelihood nears 0.01."""
_MOST_SUMMED = 10_000
"""A beta-binomial's tail is summed a count at a time."""
_LEAST_SHAPE = 1e-300
"""NumPy refuses a beta distribution with a shape of zero."""


def check_total_trials(rows: Rows) -> None:
    if rows.trials @ rows.weights > _MOST_TRIALS:
        raise ValueError(f"trials times weights must total at most {_MOST_TRIALS:g}")


class BinomialFamily(ScalarFamily):
    name = "binomial"
    links = PROPORTION_LINKS
    kernels = {
        link.name: KernelRecipe(ThresholdKernel, 8.0, (link.noise,)) for link in QUANTILE_LINKS
    } | {LOGIT.name: KernelRecipe(LogitKernel)}
    wrappers = ScalarFamily.wrappers - {"dispersion"}
    pools = binary = takes_trials = discrete = mass_at_zero = True
    lowest, density_cost = 0.0, 4.0

    def check(self, rows: Rows, response: str) -> None:
        valid = (rows.y >= 0) & (rows.y <= rows.trials) & (rows.y == np.floor(rows.y))
        rule = "count successes, from 0 to the trials (1, unless given by trials= or cbind)"
        validate.require(response, rows.y, valid, rule)
        check_total_trials(rows)

    def rising_sides(self, rows: Rows, predictor: int) -> Floats:
        return 1.0 * (rows.y == rows.trials) - (rows.y == 0)

    def statistics(self, rows: Rows) -> list[Floats]:
        return [rows.trials, rows.y]

    def constant(self, rows: Rows) -> Floats:
        n, y = rows.trials, rows.y
        if n.max(initial=0) <= 1:
            return np.zeros(len(rows))
        return log_gammas(n + 1) - log_gammas(y + 1) - log_gammas(n - y + 1)

    density_constant = constant

    def density(self) -> RowDensity:
        return proportion_densities.BinomialDensity()

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        chance = self.mean(eta, parameters, rows)
        return chance * (1 - chance) / rows.trials

    def link_variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        """That of one trial's latent variable, if the link has one."""
        if self.link.noise_variance is not None:
            return np.full_like(eta[0], self.link.noise_variance)
        chance = self.mean(eta, parameters, rows)
        return chance * (1 - chance) / np.square(self.link.derivative(eta[0]))

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        chances = self.mean(eta, parameters, rows)
        return rng.binomial(rows.trials.astype(np.int64), chances).astype(np.float64)

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        return scipy_stats().binom(rows.trials, self.mean(eta, parameters, rows))

    def size_biased(
        self, eta: Floats, parameters: Parameters, rows: Rows, order: int = 1
    ) -> "rv_frozen":
        return scipy_stats().binom(rows.trials - order, self.mean(eta, parameters, rows), loc=order)


class BernoulliFamily(BinomialFamily):
    name = "bernoulli"
    wrappers = frozenset()
    takes_trials = False

    def check(self, rows: Rows, response: str) -> None:
        rule = "be 0 or 1 for the bernoulli family"
        validate.require(response, rows.y, (rows.y == 0) | (rows.y == 1), rule)
        super().check(rows, response)

    def density_extra(self, rows: Rows) -> Floats:
        return rows.trials

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        return (rng.random(eta[0].shape) < self.mean(eta, parameters, rows)).astype(np.float64)


def _beta_shapes(
    family: ScalarFamily, eta: Floats, parameters: Parameters, rows: Rows
) -> tuple[Floats, Floats]:
    mean = family.mean(eta, parameters, rows)
    rest = family.mean(-eta, parameters, rows) if family.link.name == LOGIT.name else 1 - mean
    a, b = (np.maximum(share * parameters["shape"], _LEAST_SHAPE) for share in (mean, rest))
    return a, b


class BetaBinomialFamily(BinomialFamily):
    """Each row's chance has the beta family's distribution."""

    name = "beta_binomial"
    spellings = ("betabinomial",)
    kernels = {}
    wrappers = ScalarFamily.wrappers
    parameters = (COUNT_SHAPE,)
    density_cost = 25.0

    def check(self, rows: Rows, response: str) -> None:
        super().check(rows, response)
        if self.options.additions:
            rule = f"be at most {_MOST_SUMMED:,} for a censored or truncated beta-binomial"
            validate.require("trials", rows.trials, rows.trials <= _MOST_SUMMED, rule)

    def density(self) -> RowDensity:
        return proportion_densities.BetaBinomialDensity()

    def summary(self, rows: Rows) -> Summary:
        return super().summary(rows) | {"rows": rows.weights.sum()}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        mean_trials = summaries["weight"].sum() / summaries["rows"].sum()
        return super().response_scale(summaries).of_counts(mean_trials)

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        shape = parameters["shape"]
        return super().variance(eta, parameters, rows) * (shape + rows.trials) / (shape + 1)

    def link_variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        """The rows' chances vary too, which the delta method takes to the link's scale."""
        chance, slope = self.mean(eta, parameters, rows), self.link.derivative(eta[0])
        between = chance * (1 - chance) / (1 + parameters["shape"]) / np.square(slope)
        return super().link_variance(eta, parameters, rows) + between

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        chances = rng.beta(*_beta_shapes(self, eta, parameters, rows))
        return rng.binomial(rows.trials.astype(np.int64), chances).astype(np.float64)

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        return scipy_stats().betabinom(rows.trials, *_beta_shapes(self, eta, parameters, rows))

    def size_biased(
        self, eta: Floats, parameters: Parameters, rows: Rows, order: int = 1
    ) -> "rv_frozen":
        a, b = _beta_shapes(self, eta, parameters, rows)
        return scipy_stats().betabinom(rows.trials - order, a + order, b, loc=order)


class BetaFamily(ScalarFamily):
    """Variance = mean (1 - mean) / (1 + shape)."""

    name = "beta"
    spellings = ("beta_family",)
    links = QUANTILE_LINKS
    parameters = (SHAPE,)
    lowest, highest, density_cost = 0.0, 1.0, 14.0

    def check(self, rows: Rows, response: str) -> None:
        self.require_inside(rows, response, "be strictly between 0 and 1")

    def density(self) -> RowDensity:
        return proportion_densities.BetaDensity()

    def on_density_scale(self, y: Floats) -> Floats:
        return np.log(y)

    def density_extra(self, rows: Rows) -> Floats:
        return np.log1p(-rows.y)

    def density_constant(self, rows: Rows) -> Floats:
        return -np.log(rows.y) - np.log1p(-rows.y)

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        mean = self.mean(eta, parameters, rows)
        return mean * (1 - mean) / (1 + parameters["shape"])

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        return rng.beta(*_beta_shapes(self, eta, parameters, rows))

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        return scipy_stats().beta(*_beta_shapes(self, eta, parameters, rows))

    def size_biased(
        self, eta: Floats, parameters: Parameters, rows: Rows, order: int = 1
    ) -> "rv_frozen":
        a, b = _beta_shapes(self, eta, parameters, rows)
        return scipy_stats().beta(a + order, b)
