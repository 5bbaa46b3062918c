"""The links between a mean response and a linear predictor."""

import math

import numpy as np

from psomh._typing import Floats
from psomh.latent.data_scales import ResponseScale, pooled_moments
from psomh.latent.family import Link, Summaries
from psomh.latent.rows import Rows


class _IdentityLink(Link):
    """The predictor has the response's own mean and sd."""

    def summary(self, response: Floats, rows: Rows) -> dict[str, float]:
        mean, sd = pooled_moments(rows.weights, response - rows.offset, 0.0)
        return {"weight": rows.weights.sum(), "mean": float(mean), "sd": float(sd)}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        mean, sd = pooled_moments(summaries["weight"], summaries["mean"], summaries["sd"])
        return ResponseScale(float(mean), float(sd or abs(mean) or 1))


class _LogLink(Link):
    """The predictor is near the log of the mean response per unit of exposure."""

    def summary(self, response: Floats, rows: Rows) -> dict[str, float]:
        with np.errstate(divide="ignore"):
            log_total = log_weighted_sum(np.log(response) - rows.offset, rows.weights)
        return {"weight": rows.weights.sum(), "log_total": log_total}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        log_total = float(np.logaddexp.reduce(summaries["log_total"]))
        return ResponseScale(log_total - math.log(summaries["weight"].sum()), 1.0)


def log_weighted_sum(logs: Floats, weights: Floats) -> float:
    """log(weights @ exp(logs)), without overflow."""
    top = float(logs[weights > 0].max())
    return top + math.log(weights @ np.exp(np.minimum(logs - top, 0))) if top > -math.inf else top


def _logistic(eta: Floats) -> Floats:
    return 1 / (1 + np.exp(-eta))


def _normal_cdf(eta: Floats) -> Floats:
    from scipy.special import ndtr

    return ndtr(eta)


def _inverse_cloglog(eta: Floats) -> Floats:
    return -np.expm1(-np.exp(eta))


IDENTITY = _IdentityLink("identity", np.asarray)
LOG = _LogLink("log", np.exp, limit=500)
LOGIT = Link("logit", _logistic)
PROBIT = Link("probit", _normal_cdf)
CLOGLOG = Link("cloglog", _inverse_cloglog)
