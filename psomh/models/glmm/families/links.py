"""The links between a mean response and a linear predictor, for each range of means."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from psomh._core.families import link_maps, standard_distributions
from psomh._core.families.link_maps import LinkMap
from psomh._core.families.standard_distributions import Standard
from psomh._typing import Floats
from psomh.latent.data_scales import ResponseScale, pooled_moments
from psomh.latent.family import Link, Summaries, Summary
from psomh.latent.rows import Rows

_Inverse = Callable[[Floats], Floats]
_LEAST_MEAN = 0.1
"""In the response's sds. A mean nearer zero says nothing of the size of its log or inverse."""
_UNIT_SHARE = 0.25
"""Under a power link, a row's curvature changes as its predictor moves by this share of itself."""
_STEP = 1e-6
"""Relative to the predictor. A central difference of a link's inverse is then good to 1e-9."""
GUMBEL_VARIANCE = math.pi**2 / 6


@dataclass(frozen=True)
class MeanLink(Link):
    location_map: LinkMap | None = None
    """From the predictor to the location of a `RowDensity`, unless they are the same."""
    noise: Standard | None = None
    """The distribution whose quantile function it is, if any."""
    noise_variance: float | None = None

    def derivative(self, eta: Floats) -> Floats:
        """That of the `inverse`."""
        step = _STEP * np.maximum(np.abs(eta), 0 if self.bounded else 1)
        return (self.inverse(eta + step) - self.inverse(eta - step)) / (2 * step)

    def unit(self, response: ResponseScale) -> float:
        """See `Family.units`. This serves a link with a `location_map`."""
        return 1.0

    @property
    def walls(self) -> tuple[float, float]:
        """The predictor gives a valid mean between these."""
        return -math.inf, math.inf

    def admits(self, eta: Floats) -> NDArray[np.bool_]:
        lowest, highest = self.walls
        return (eta > lowest) & (eta < highest)

    @property
    def admitted(self) -> float:
        """A predictor that gives a valid mean."""
        return min(1, self.walls[1]) - 0.5


class _IdentityLink(MeanLink):
    """The predictor has the response's own mean and sd."""

    def summary(self, response: Floats, rows: Rows) -> Summary:
        mean, sd = pooled_moments(rows.weights, response - rows.offset, 0.0)
        return {"weight": rows.weights.sum(), "mean": float(mean), "sd": float(sd)}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        mean, sd = pooled_moments(summaries["weight"], summaries["mean"], summaries["sd"])
        return ResponseScale(float(mean), float(sd or abs(mean) or 1))


class _LogLink(MeanLink):
    """The predictor is near the log of the mean response per unit of exposure."""

    def summary(self, response: Floats, rows: Rows) -> Summary:
        with np.errstate(divide="ignore"):
            log_total = log_weighted_sum(np.log(response) - rows.offset, rows.weights)
        return {"weight": rows.weights.sum(), "log_total": log_total}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        log_total = float(np.logaddexp.reduce(summaries["log_total"]))
        log_weight = math.log(summaries["weight"].sum())
        return ResponseScale(log_total - log_weight if log_total > -math.inf else -log_weight, 1.0)


@dataclass(frozen=True)
class _PowerLink(MeanLink):
    """The predictor is near the mean response to this `power`, where 0 stands for the log."""

    power: float = 1.0
    highest: float = math.inf
    """Of the means."""

    def summary(self, response: Floats, rows: Rows) -> Summary:
        mean, sd = pooled_moments(rows.weights * rows.trials, response / rows.trials, 0.0)
        return super().summary(response, rows) | {"mean": float(mean), "sd": float(sd)}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        weights, level = summaries["weight"], super().response_scale(summaries).location
        mean, sd = map(float, pooled_moments(weights, summaries["mean"], summaries["sd"]))
        margin = 0.5 / max(weights.sum(), 2)  # half a count keeps the mean inside its range
        size = max(abs(mean), 0 if self.bounded else _LEAST_MEAN * sd) or margin
        size = min(size, self.highest - margin)
        raw = ResponseScale(mean, sd or size)
        if not self.power:
            return ResponseScale(level + math.log(size), 1.0, raw=raw)
        scale = (max(size, sd) if self.power > 0 else size) ** self.power
        return ResponseScale(level + math.copysign(size**self.power, mean), scale, raw=raw)

    def unit(self, response: ResponseScale) -> float:
        return _UNIT_SHARE * response.scale if self.power else 1.0

    @property
    def walls(self) -> tuple[float, float]:
        if not self.bounded:
            return super().walls
        return (0, self.highest) if self.power else (-math.inf, math.log(self.highest))


def log_weighted_sum(logs: Floats, weights: Floats) -> float:
    """log(weights @ exp(logs)), without overflow."""
    top = float(logs[weights > 0].max())
    return top + math.log(weights @ np.exp(np.minimum(logs - top, 0))) if top > -math.inf else top


def _logistic(eta: Floats) -> Floats:
    """In one array: for large ones, making more takes longer than the arithmetic."""
    result = np.negative(eta, out=np.empty(np.shape(eta)))
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def _normal_cdf(eta: Floats) -> Floats:
    from scipy.special import ndtr

    return ndtr(eta)


def _inverse_cloglog(eta: Floats) -> Floats:
    return -np.expm1(-np.exp(eta))


def _cauchy_cdf(eta: Floats) -> Floats:
    return np.arctan2(1, -eta) / math.pi


def _of_quantiles(name: str, inverse: _Inverse, noise: Standard, variance: float) -> MeanLink:
    mapped = link_maps.LogOddsFromQuantile(noise)
    return MeanLink(name, inverse, location_map=mapped, noise=noise, noise_variance=variance)


def _of_positive_power(name: str, inverse: _Inverse, power: float) -> MeanLink:
    mapped = link_maps.LogMeanFromPower(power)
    return _PowerLink(name, inverse, bounded=True, location_map=mapped, power=power)


IDENTITY = _IdentityLink("identity", np.asarray)
LOG = _LogLink("log", np.exp, limit=500)
LOGIT = MeanLink(
    "logit",
    _logistic,
    noise=standard_distributions.StandardLogistic(),
    noise_variance=math.pi**2 / 3,
)

REAL_LINKS = (
    IDENTITY,
    _PowerLink("log", np.exp, location_map=link_maps.MeanFromLog(), power=0),
    _PowerLink("inverse", np.reciprocal, location_map=link_maps.MeanFromInverse(), power=-1),
)
POSITIVE_LINKS = (
    LOG,
    _of_positive_power("identity", np.asarray, 1),
    _of_positive_power("sqrt", np.square, 0.5),
    _of_positive_power("inverse", np.reciprocal, -1),
)
QUANTILE_LINKS = (
    LOGIT,
    _of_quantiles("probit", _normal_cdf, standard_distributions.StandardNormal(), 1.0),
    _of_quantiles(
        "cloglog", _inverse_cloglog, standard_distributions.StandardExtremeValue(), GUMBEL_VARIANCE
    ),
    _of_quantiles("cauchit", _cauchy_cdf, standard_distributions.StandardCauchy(), math.inf),
)
PROPORTION_LINKS = (
    *QUANTILE_LINKS,
    _PowerLink("log", np.exp, 500, True, link_maps.LogOddsFromLog(), power=0, highest=1),
    _PowerLink("identity", np.asarray, 500, True, link_maps.LogOddsFromMean(), highest=1),
)
