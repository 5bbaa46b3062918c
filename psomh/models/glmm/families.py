"""The response distributions. `Family` explains each declaration, and has the defaults."""

import math
from typing import ClassVar

import numpy as np

from psomh._core.latent import response_densities as densities
from psomh._core.latent.gamma_functions import log_gammas
from psomh._core.latent.row_likelihood import ParameterTable
from psomh._typing import Floats, Ints
from psomh.latent.data_scales import ResponseScale
from psomh.latent.family import Family, Parameters, ResidualScale, Shape, Summaries
from psomh.latent.rows import Rows
from psomh.models.glmm.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT, log_weighted_sum
from psomh.priors import Gamma, HalfT, Priors, ScalePrior
from psomh.runtime import validate

_LARGEST_COUNT = 2.0**53
"""Above this, a float cannot hold every whole number."""
_MOST_TRIALS = 1e13
"""Beyond this total, rounding in the log likelihood nears 0.01."""
_LARGEST_RATE = 1e18
"""NumPy refuses larger Poisson rates, which priors can give. There the noise is below rounding."""
_SHAPE = Shape("shape", default_prior=HalfT(1, 10))
"""The prior has a heavy tail, so that very precise data are not forced to spread."""


def family_named(name: str, link: str | None = None) -> Family:
    """The family for a `family=` and a `link=` argument."""
    families = all_families()
    if isinstance(name, str):
        name = name.lower().replace("-", "_").replace(" ", "_")
        name = next((own for own, kind in families.items() if name in kind.spellings), name)
    return families[validate.choice("family", name, families)](link)


def all_families() -> dict[str, type[Family]]:
    """Every family that is declared in this module, by name."""
    found = [item for item in globals().values() if isinstance(item, type)]
    return {kind.name: kind for kind in found if issubclass(kind, Family) and kind is not Family}


def _weighted_mean(statistic: Floats, weights: Floats) -> ParameterTable:
    """The table for a parameter term that is linear in its statistic."""
    total = weights.sum(keepdims=True)
    return ParameterTable(statistic @ weights / np.where(total > 0, total, 1), total)


def _poisson_draws(rate: Floats, rng: np.random.Generator) -> Floats:
    enormous = ~(rate < _LARGEST_RATE)
    return np.where(enormous, rate, rng.poisson(np.where(enormous, 0, rate)))


def _gamma_draws(mean: Floats, shape: Floats, rng: np.random.Generator) -> Floats:
    return rng.standard_gamma(shape, mean.shape) / shape * mean


class BinomialFamily(Family):
    name = "binomial"
    kernels = {
        LOGIT: densities.LogitKernel,
        PROBIT: densities.ProbitKernel,
        CLOGLOG: densities.CloglogKernel,
    }
    pools = one_mode = binary = takes_trials = discrete = True

    def check(self, rows: Rows, response: str) -> None:
        valid = (rows.y >= 0) & (rows.y <= rows.trials) & (rows.y == np.floor(rows.y))
        rule = "count successes, from 0 to the trials (1, unless given by trials= or cbind)"
        validate.require(response, rows.y, valid, rule)
        if rows.trials @ rows.weights > _MOST_TRIALS:
            raise ValueError(f"trials times weights must total at most {_MOST_TRIALS:g}")

    def rising_sides(self, rows: Rows) -> Floats:
        return 1.0 * (rows.y == rows.trials) - (rows.y == 0)

    def statistics(self, rows: Rows) -> list[Floats]:
        return [rows.trials, rows.y]

    def constant(self, rows: Rows) -> Floats:
        n, y = rows.trials, rows.y
        if n.max(initial=0) <= 1:
            return np.zeros(len(rows))
        return log_gammas(n + 1) - log_gammas(y + 1) - log_gammas(n - y + 1)

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return rng.binomial(trials.astype(np.int64), self.mean(eta, parameters)).astype(np.float64)


class BernoulliFamily(BinomialFamily):
    name = "bernoulli"
    takes_trials = False

    def check(self, rows: Rows, response: str) -> None:
        rule = "be 0 or 1 for the bernoulli family"
        validate.require(response, rows.y, (rows.y == 0) | (rows.y == 1), rule)
        super().check(rows, response)

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return (rng.random(eta[0].shape) < self.mean(eta, parameters)).astype(np.float64)


class PoissonFamily(Family):
    name = "poisson"
    kernels = {LOG: densities.PoissonKernel}
    pools = one_mode = discrete = True

    def check(self, rows: Rows, response: str) -> None:
        valid = (rows.y >= 0) & (rows.y == np.floor(rows.y)) & (rows.y <= _LARGEST_COUNT)
        rule = f"be whole numbers from 0 to 2^53 for the {self.name} family"
        validate.require(response, rows.y, valid, rule)

    def rising_sides(self, rows: Rows) -> Floats:
        return -1.0 * (rows.y == 0)

    def constant(self, rows: Rows) -> Floats:
        return -log_gammas(rows.y + 1)

    def summary(self, rows: Rows) -> dict[str, float]:
        log_exposure = log_weighted_sum(rows.offset, rows.weights)
        return {
            "count": float(rows.weights @ rows.y),
            "log_exposure": log_exposure,
            "weight": rows.weights.sum(),
        }

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        """The overall rate. Half a count keeps its logarithm finite."""
        log_exposure = float(np.logaddexp.reduce(summaries["log_exposure"]))
        count = summaries["count"].sum()
        rate = math.log(count + 0.5) - log_exposure
        return ResponseScale(rate, 1.0, float(count / summaries["weight"].sum()))

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return _poisson_draws(self.mean(eta, parameters), rng)


class _CountShape(Shape):
    """Nearly Poisson data leave the shape to its prior, which must then have a mean and an sd.

    It is scaled by the mean count, so that it still allows a variance within a tenth of Poisson's.
    """

    def choose_prior(self, priors: Priors, response: ResponseScale) -> ScalePrior:
        assert isinstance(default := self.default_prior, HalfT)
        scale = float(f"{default.scale * max(response.mean_count, 1):.3g}")
        return ScalePrior(priors.shape or HalfT(default.df, scale))


class NegativeBinomialFamily(PoissonFamily):
    """Variance = mean + mean^2 / shape."""

    name = "negative_binomial"
    spellings = ("negativebinomial", "negbinomial", "negbin")
    kernels = {LOG: densities.NegativeBinomialKernel}
    parameters = (_CountShape("shape", default_prior=HalfT(5, 10)),)

    def parameter_statistic(self, rows: Rows) -> Floats:
        return rows.y

    def constant(self, rows: Rows) -> Floats:
        return np.zeros(len(rows))  # log y! is in the parameter term, where it cancels accurately

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        rate = _gamma_draws(self.mean(eta, parameters), parameters["shape"], rng)
        return _poisson_draws(rate, rng)


class GaussianFamily(Family):
    name = "gaussian"
    spellings: ClassVar[tuple[str, ...]] = ("normal",)
    kernels = {IDENTITY: densities.GaussianKernel}
    parameters = (ResidualScale(),)
    pools = one_mode = quadratic = True

    def parameter_table(self, rows: Rows, cell: Ints) -> ParameterTable:
        """A pooled row keeps only its mean, so the spread within cells is counted here."""
        response = self.statistics(rows)[1]
        means = np.bincount(cell, rows.weights * response) / np.bincount(cell, rows.weights)
        return _weighted_mean((response - means[cell]) ** 2, rows.weights)

    def constant(self, rows: Rows) -> Floats:
        return np.full(len(rows), -0.5 * math.log(2 * math.pi))

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return rng.normal(eta[0], parameters["sd_residual"])


class LognormalFamily(GaussianFamily):
    """The logarithm of the response is Gaussian."""

    name = "lognormal"
    spellings = ()

    def check(self, rows: Rows, response: str) -> None:
        validate.require(response, rows.y, rows.y > 0, "be positive for the lognormal family")

    def statistics(self, rows: Rows) -> list[Floats]:
        return [np.ones(len(rows)), np.log(rows.y)]

    def constant(self, rows: Rows) -> Floats:
        return super().constant(rows) - np.log(rows.y)

    def mean(self, eta: Floats, parameters: Parameters) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(eta[0] + 0.5 * parameters["sd_residual"] ** 2)

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return rng.lognormal(eta[0], parameters["sd_residual"])


class GammaFamily(Family):
    """Variance = mean^2 / shape."""

    name = "gamma"
    kernels = {LOG: densities.GammaKernel}
    parameters = (_SHAPE,)
    pools = one_mode = True

    def check(self, rows: Rows, response: str) -> None:
        validate.require(response, rows.y, rows.y > 0, "be positive for the gamma family")

    def parameter_statistic(self, rows: Rows) -> Floats:
        return np.log(rows.y)

    def parameter_table(self, rows: Rows, cell: Ints) -> ParameterTable:
        return _weighted_mean(self.parameter_statistic(rows), rows.weights)

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return _gamma_draws(self.mean(eta, parameters), parameters["shape"], rng)


class BetaFamily(Family):
    """Variance = mean (1 - mean) / (1 + shape)."""

    name = "beta"
    kernels = {LOGIT: densities.BetaKernel}
    parameters = (_SHAPE,)
    pools = one_mode = True

    def check(self, rows: Rows, response: str) -> None:
        rule = "be strictly between 0 and 1 for the beta family"
        validate.require(response, rows.y, (rows.y > 0) & (rows.y < 1), rule)

    def statistics(self, rows: Rows) -> list[Floats]:
        return [np.ones(len(rows)), np.log(rows.y), np.log1p(-rows.y)]

    def constant(self, rows: Rows) -> Floats:
        return -np.log(rows.y) - np.log1p(-rows.y)

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        a, b = (self.mean(each, parameters) * parameters["shape"] for each in (eta, -eta))
        return rng.beta(np.maximum(a, 1e-300), np.maximum(b, 1e-300))  # NumPy refuses zeros


class StudentFamily(Family):
    """The predictor plus `sd_residual` times a t variate with `df` degrees of freedom.

    df stays above 1. The response then has a mean, and a few tied responses cannot make the
    posterior improper. The default prior allows both heavy tails and nearly normal ones.
    """

    name = "student_t"
    spellings = ("student", "studentt", "t")
    kernels = {IDENTITY: densities.StudentKernel}
    _CAUSES = (
        "Under heavy tails it is enough that over half of the responses tie, as ratings and zeros "
        "do: use another family for those. A response 1e14 times the noise has the same effect."
    )
    parameters = (ResidualScale(causes=_CAUSES), Shape("df", lower=1, default_prior=Gamma(2, 0.1)))

    def simulate(
        self, eta: Floats, parameters: Parameters, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return eta[0] + parameters["sd_residual"] * rng.standard_t(parameters["df"], eta[0].shape)
