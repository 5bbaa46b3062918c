"""Response distributions: what data they take, how rows pool, and how to simulate them.

The log densities themselves are the kernels in `_core/glmm/families.pyx`.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.latent import family_kernels as kernels
from psomh._core.latent.gamma_functions import log_gammas
from psomh._typing import Floats, Ints
from psomh.latent.rows import Rows
from psomh.runtime import validate

_MAX_COUNT = 2.0**53
_MAX_TRIALS = 1e13  # beyond this total, rounding in the log likelihood nears 0.01


class Family:
    """A distribution with its link.

    A row's log density is the kernel's, at the row's `statistics`, plus the kernel's free term
    at its `free_statistic`, plus its `constant`. Statistics add when rows share a predictor.
    """

    name: ClassVar[str]
    links: ClassVar[dict[str, type[kernels.Family]]]
    """The kernel for each link, the default first."""
    dispersion: ClassVar[str | None] = None
    """The variable that holds the family's own parameter."""
    takes_trials: ClassVar[bool] = False
    quadratic: ClassVar[bool] = False
    """Whether the log likelihood is exactly quadratic in the linear predictor."""

    def __init__(self, link: str | None) -> None:
        first = next(iter(self.links))
        self.link = validate.choice(f"the {self.name} family's link", link or first, self.links)
        self.kernel = self.links[self.link]

    def check(self, rows: Rows, response: str) -> None:
        """Raise unless every response is possible."""

    def statistics(self, rows: Rows) -> list[Floats]:
        """Sufficient statistics for the linear predictor, at unit weight."""
        return [np.ones(len(rows)), rows.y]

    def free_statistic(self, rows: Rows) -> Floats:
        return np.zeros(len(rows))

    def free_table(self, rows: Rows, cell: Ints) -> tuple[Floats, Floats]:
        """A few weighted free statistics that stand for all rows, which pool by `cell`."""
        if self.dispersion is None:
            return np.empty(0), np.empty(0)
        return _weighted_mean(self.free_statistic(rows), rows.weights)

    def merged_free_table(self, tables: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """One table that stands for several."""
        statistics, weights = map(np.concatenate, zip(*tables, strict=True))
        return _weighted_mean(statistics, weights) if self.quadratic else (statistics, weights)

    def constant(self, rows: Rows) -> Floats:
        return np.zeros(len(rows))

    def information(self, eta: Floats, score: Floats, weight: Floats) -> Floats:
        """Positive weights for the rows: the second derivatives, if those are never negative."""
        return weight

    def summary(self, rows: Rows) -> tuple[float, float, float]:
        """The total weight of some rows, and two numbers that describe their responses."""
        return float(rows.weights.sum()), 0.0, 0.0

    def location_and_scale(self, summaries: Floats) -> tuple[float, float]:
        """A typical linear predictor less the offset, and a typical spread, for default priors.

        `summaries` has a row for each part of the data. How they are split does not matter.
        """
        return 0.0, 1.0

    def mean(self, eta: Floats, dispersion: Floats | None) -> Floats:
        """The expected response, per trial. `dispersion` has one row per row of `eta`."""
        with np.errstate(over="ignore"):
            if self.link == "log":
                return np.exp(eta)
            if self.link == "logit":
                return 1 / (1 + np.exp(-eta))
            if self.link == "cloglog":
                return -np.expm1(-np.exp(eta))
        if self.link == "probit":
            from scipy.special import ndtr

            return ndtr(eta)
        return eta

    def simulate(
        self, eta: Floats, dispersion: Floats | None, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        """Responses drawn at these linear predictors."""
        raise NotImplementedError


def _weighted_mean(statistic: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The table for a free term that is linear in its statistic."""
    total = weights.sum(keepdims=True)
    return statistic @ weights / np.where(total > 0, total, 1), total


def pooled_moments(weights: Floats, means: ArrayLike, sds: ArrayLike) -> tuple[Floats, Floats]:
    """The mean and sd of a mixture. A constant keeps its value exactly, and an sd of zero."""
    shares, first = weights / weights.sum(), np.asarray(means)[weights.argmax()]
    mean = first + shares @ (np.asarray(means) - first)
    return mean, np.sqrt(shares @ (np.square(sds) + np.square(np.asarray(means) - mean)))


def _log_total(logs: Floats, weights: Floats) -> float:
    top = float(logs[weights > 0].max())
    return top + math.log(weights @ np.exp(np.minimum(logs - top, 0)))


def _require_counts(y: Floats, response: str, family: str) -> None:
    valid = (y >= 0) & (y == np.floor(y)) & (y <= _MAX_COUNT)
    validate.require(response, y, valid, f"be whole numbers from 0 to 2^53 for the {family} family")


def _poisson(rate: Floats, rng: np.random.Generator) -> Floats:
    """NumPy refuses enormous rates, which priors can give; there the noise is below rounding."""
    enormous = ~(rate < 1e18)
    return np.where(enormous, rate, rng.poisson(np.where(enormous, 0, rate)))


class Binomial(Family):
    name = "binomial"
    links = {"logit": kernels.Logit, "probit": kernels.Probit, "cloglog": kernels.Cloglog}
    takes_trials = True

    def check(self, rows: Rows, response: str) -> None:
        valid = (rows.y >= 0) & (rows.y <= rows.trials) & (rows.y == np.floor(rows.y))
        rule = "count successes, from 0 to the trials (1, unless given by trials= or cbind)"
        validate.require(response, rows.y, valid, rule)
        if rows.trials @ rows.weights > _MAX_TRIALS:
            raise ValueError(f"trials times weights must total at most {_MAX_TRIALS:g}")

    def statistics(self, rows: Rows) -> list[Floats]:
        return [rows.trials, rows.y]

    def constant(self, rows: Rows) -> Floats:
        n, y = rows.trials, rows.y
        if n.max(initial=0) <= 1:
            return np.zeros(len(rows))
        return log_gammas(n + 1) - log_gammas(y + 1) - log_gammas(n - y + 1)

    def simulate(
        self, eta: Floats, dispersion: Floats | None, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return rng.binomial(trials.astype(np.int64), self.mean(eta, None)).astype(np.float64)


class Bernoulli(Binomial):
    name = "bernoulli"
    takes_trials = False

    def check(self, rows: Rows, response: str) -> None:
        rule = "be 0 or 1 for the bernoulli family"
        validate.require(response, rows.y, (rows.y == 0) | (rows.y == 1), rule)
        super().check(rows, response)

    def simulate(
        self, eta: Floats, dispersion: Floats | None, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return (rng.random(eta.shape) < self.mean(eta, None)).astype(np.float64)


class Poisson(Family):
    name = "poisson"
    links = {"log": kernels.Poisson}

    def check(self, rows: Rows, response: str) -> None:
        _require_counts(rows.y, response, self.name)

    def constant(self, rows: Rows) -> Floats:
        return -log_gammas(rows.y + 1)

    def summary(self, rows: Rows) -> tuple[float, float, float]:
        weights = rows.weights
        return weights.sum(), float(weights @ rows.y), _log_total(rows.offset, weights)

    def location_and_scale(self, summaries: Floats) -> tuple[float, float]:
        _, counts, log_exposures = summaries.T
        return math.log(counts.sum() + 0.5) - float(np.logaddexp.reduce(log_exposures)), 1.0

    def simulate(
        self, eta: Floats, dispersion: Floats | None, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return _poisson(self.mean(eta, None), rng)


class NegativeBinomial(Poisson):
    """Variance = mean + mean^2 / shape."""

    name = "negative_binomial"
    links = {"log": kernels.NegativeBinomial}
    dispersion = "shape"

    def free_statistic(self, rows: Rows) -> Floats:
        return rows.y

    def free_table(self, rows: Rows, cell: Ints) -> tuple[Floats, Floats]:
        counts, which = np.unique(rows.y, return_inverse=True)
        return counts, np.bincount(which, rows.weights).astype(np.float64)

    def constant(self, rows: Rows) -> Floats:
        return np.zeros(len(rows))  # log y! is in the free term, where it cancels accurately

    def simulate(
        self, eta: Floats, dispersion: Floats | None, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return _poisson(Gamma(None).simulate(eta, dispersion, trials, rng), rng)


class Gaussian(Family):
    name = "gaussian"
    links = {"identity": kernels.Gaussian}
    dispersion = "sd_residual"
    quadratic = True

    def free_table(self, rows: Rows, cell: Ints) -> tuple[Floats, Floats]:
        response = self.statistics(rows)[1]
        means = np.bincount(cell, rows.weights * response) / np.bincount(cell, rows.weights)
        return _weighted_mean((response - means[cell]) ** 2, rows.weights)

    def constant(self, rows: Rows) -> Floats:
        return np.full(len(rows), -0.5 * math.log(2 * math.pi))

    def summary(self, rows: Rows) -> tuple[float, float, float]:
        mean, sd = pooled_moments(rows.weights, self.statistics(rows)[1] - rows.offset, 0.0)
        return rows.weights.sum(), float(mean), float(sd)

    def location_and_scale(self, summaries: Floats) -> tuple[float, float]:
        location, spread = map(float, pooled_moments(*summaries.T))
        return location, spread or abs(location) or 1.0

    def simulate(
        self, eta: Floats, dispersion: Floats | None, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return rng.normal(eta, np.asarray(dispersion))


class Lognormal(Gaussian):
    """The logarithm of the response is Gaussian."""

    name = "lognormal"

    def check(self, rows: Rows, response: str) -> None:
        validate.require(response, rows.y, rows.y > 0, "be positive for the lognormal family")

    def statistics(self, rows: Rows) -> list[Floats]:
        return [np.ones(len(rows)), np.log(rows.y)]

    def constant(self, rows: Rows) -> Floats:
        return super().constant(rows) - np.log(rows.y)

    def mean(self, eta: Floats, dispersion: Floats | None) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(eta + 0.5 * np.asarray(dispersion) ** 2)

    def simulate(
        self, eta: Floats, dispersion: Floats | None, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        return rng.lognormal(eta, np.asarray(dispersion))


class Gamma(Family):
    """Variance = mean^2 / shape."""

    name = "gamma"
    links = {"log": kernels.Gamma}
    dispersion = "shape"

    def check(self, rows: Rows, response: str) -> None:
        validate.require(response, rows.y, rows.y > 0, "be positive for the gamma family")

    def free_statistic(self, rows: Rows) -> Floats:
        return np.log(rows.y)

    def summary(self, rows: Rows) -> tuple[float, float, float]:
        return rows.weights.sum(), _log_total(np.log(rows.y) - rows.offset, rows.weights), 0.0

    def location_and_scale(self, summaries: Floats) -> tuple[float, float]:
        weights, log_totals, _ = summaries.T
        return float(np.logaddexp.reduce(log_totals)) - math.log(weights.sum()), 1.0

    def simulate(
        self, eta: Floats, dispersion: Floats | None, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        shape = np.asarray(dispersion)
        return rng.standard_gamma(shape, eta.shape) / shape * self.mean(eta, None)


class Beta(Family):
    """Variance = mean (1 - mean) / (1 + shape)."""

    name = "beta"
    links = {"logit": kernels.Beta}
    dispersion = "shape"

    def check(self, rows: Rows, response: str) -> None:
        rule = "be strictly between 0 and 1 for the beta family"
        validate.require(response, rows.y, (rows.y > 0) & (rows.y < 1), rule)

    def statistics(self, rows: Rows) -> list[Floats]:
        return [np.ones(len(rows)), np.log(rows.y), np.log1p(-rows.y)]

    def constant(self, rows: Rows) -> Floats:
        return -np.log(rows.y) - np.log1p(-rows.y)

    def information(self, eta: Floats, score: Floats, weight: Floats) -> Floats:
        """Fisher's, which leaves out the part that involves the response."""
        return weight - score * np.tanh(eta / 2)

    def simulate(
        self, eta: Floats, dispersion: Floats | None, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        a, b = (
            np.maximum(self.mean(e, None) * np.asarray(dispersion), 1e-300) for e in (eta, -eta)
        )
        return rng.beta(a, b)


_KINDS = (Bernoulli, Binomial, Poisson, NegativeBinomial, Gaussian, Lognormal, Gamma, Beta)
_FAMILIES: dict[str, type[Family]] = {kind.name: kind for kind in _KINDS}
_SPELLINGS = {"normal": "gaussian"} | dict.fromkeys(
    ["negativebinomial", "negbinomial", "negbin"], "negative_binomial"
)


def family_named(name: str, link: str | None = None) -> Family:
    """The family for a `family=` and a `link=` argument."""
    if isinstance(name, str):
        name = name.lower().replace("-", "_").replace(" ", "_")
        name = _SPELLINGS.get(name, name)
    return _FAMILIES[validate.choice("family", name, _FAMILIES)](link)
