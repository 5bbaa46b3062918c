"""The evidence (marginal likelihood) of a fit, by bridge sampling if its method gave none."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from psomh._core.affine import Affine
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.models.propriety import improper_coordinate
from psomh.posterior import Posterior
from psomh.results.fit_record import FitRecord
from psomh.results.summary import chain_ess
from psomh.runtime.errors import ConvergenceWarning, NotApplicableError, warn
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import serial_blas

_LEAST_DRAWS = 40
"""Per chain. An eighth of it chooses the shrinkage, and that part needs a few draws."""
_LEAST_PROPOSALS = 4000
"""Proposals are independent and cheap, so even a short fit gets this many."""
_SHRINKAGES = np.append(np.geomspace(1e-12, 0.1, 23), np.linspace(0.2, 1, 9))
"""The weights tried for the identity in a correlation matrix, from nearly none to all."""
_LARGEST_ERROR = 0.3
"""Beyond it, so few draws carry the estimate that its standard error is too low."""
_MOST_ITERATIONS, _TOLERANCE, _LOOSE_TOLERANCE = 200, 1e-5, 1e-3
"""Of the bridge's fixed point. Even the looser relative change is below its Monte Carlo error."""


@dataclass(frozen=True)
class Evidence:
    log_value: float
    se: float
    """The Monte Carlo standard error of `log_value`, or NaN."""


def evidence_of(record: FitRecord) -> Evidence:
    """The method's own estimate, or else one by bridge sampling."""
    record.require_no_selection(
        "the evidence",
        "The share of draws in each is its posterior probability. For the evidence of one, fit it "
        "by another method.",
    )
    if caveat := record.definition.evidence_caveat():
        warn(f"The log evidence may be off by a constant, because {caveat}.")
    value, error = record.report.log_evidence, record.report.log_evidence_se
    if value is None:
        return _bridge_evidence(record)
    return Evidence(float(value), math.nan if error is None else float(error))


def _bridge_evidence(record: FitRecord) -> Evidence:
    """The log evidence by bridge sampling (Meng and Wong, 1996), and its standard error.

    A normal is fitted to the first half of each chain, and bridged to the second half.
    """
    posterior = record.definition.posterior()
    _check_bridgeable(posterior, record.length)
    rng = Seeds(record.settings.get("seed", 0)).child("bridge").generator()
    with serial_blas():
        points = posterior.locate(record.pooled_draws(), rng)
        fitting, held = np.array_split(points.reshape(record.chains, record.length, -1), 2, axis=1)
        centre, root = _fit_normal(fitting, posterior.names)
        target = Affine(posterior.target.recentred(centre), centre, root)
        draws = (_pooled(held) - centre) @ np.linalg.inv(root).T
        proposals = rng.standard_normal((max(len(draws), _LEAST_PROPOSALS), target.dim))
        at_draws = _log_ratios(target, draws).reshape(held.shape[:2])
        value, error = optimal_bridge(at_draws, _log_ratios(target, proposals), effective_draws)
    if not error <= _LARGEST_ERROR:
        warn(
            f"The log evidence by bridge sampling is unreliable, with a standard error of at least "
            f"{error:.2g}: take more draws, or use method='asmc'.",
            ConvergenceWarning,
        )
    return Evidence(float(value + target.offset + 0.5 * target.dim * math.log(2 * math.pi)), error)


def _check_bridgeable(posterior: Posterior, draws: int) -> None:
    if name := improper_coordinate(posterior):
        raise NotApplicableError(
            f"the evidence needs a proper prior, but the prior does not fall off along {name}. "
            "Give a normalised one, or compare the models with by='loo'"
        )
    if posterior.discrete:
        raise NotApplicableError(
            "bridge sampling needs continuous parameters: sum the discrete ones out of the density"
        )
    if draws < _LEAST_DRAWS:
        raise NotApplicableError(f"bridge sampling needs at least {_LEAST_DRAWS} draws per chain")


def _pooled(chains: Floats) -> Floats:
    return chains.reshape(-1, chains.shape[-1])


def _fit_normal(chains: Floats, names: list[str]) -> tuple[Floats, Floats]:
    """The mean, and a root of the covariance with its correlations shrunk."""
    points = _pooled(chains)
    centre, sds = points.mean(axis=0), points.std(axis=0)
    if not (moving := (np.ptp(points, axis=0) > 0) & np.isfinite(sds)).all():
        raise NotApplicableError(
            f"bridge sampling needs finite draws that vary, but {names[moving.argmin()]} has none"
        )
    scaled = (chains - centre) / sds
    # The shrinkage under which the last quarter of each chain is likeliest, given the rest.
    early, late = np.split(scaled, [3 * scaled.shape[1] // 4], axis=1)
    variances, axes = _spectrum(early)
    trials = np.outer(1 - _SHRINKAGES, variances) + _SHRINKAGES[:, None]
    losses = np.log(trials) + np.square(_pooled(late) @ axes).mean(axis=0) / trials
    shrinkage = _SHRINKAGES[losses.sum(axis=1).argmin()]
    variances, axes = _spectrum(scaled)
    return centre, sds[:, None] * axes * np.sqrt((1 - shrinkage) * variances + shrinkage)


def _spectrum(chains: Floats) -> tuple[Floats, Floats]:
    points = _pooled(chains)
    variances, axes = np.linalg.eigh(points.T @ points / len(points))
    return np.maximum(variances, 0), axes


def _log_ratios(target: Target, points: Floats) -> Floats:
    """The log ratios of the target's density to a standard normal's, without constants."""
    ratios = target.log_density(points) + 0.5 * np.vecdot(points, points)
    return np.where(np.isfinite(ratios), ratios, -np.inf)


def optimal_bridge(
    at_draws: Floats, at_proposals: Floats, effective: Callable[[Floats], float]
) -> tuple[float, float]:
    """The log of the ratio of two normalisers, from the log ratio of the densities under each.

    `effective` gives the effective sample size of values at the draws. The standard error is that
    of Frühwirth-Schnatter (2004), and is infinite if the samples do not overlap.
    """
    if not (np.isfinite(at_draws).all() and np.isfinite(at_proposals).any()):
        return math.nan, math.inf
    odds = effective(at_draws) / at_proposals.size
    shift = float(np.median(at_draws))
    drawn, proposed = (np.exp(np.clip(x - shift, -300, 300)) for x in (at_draws, at_proposals))
    ratio = 1.0
    for _ in range(_MOST_ITERATIONS):
        above, below = proposed / (odds * proposed + ratio), 1 / (odds * drawn + ratio)
        last, ratio = ratio, above.mean() / below.mean()
        if abs(ratio / last - 1) < _TOLERANCE:
            break
    above, below = above / above.mean(), below / below.mean()
    variance = above.var() / above.size + below.var() / effective(below)
    converged = abs(ratio / last - 1) < _LOOSE_TOLERANCE
    return math.log(ratio) + shift, math.sqrt(variance) if converged else math.inf


def effective_draws(chains: Floats) -> float:
    return float(np.fmin(chain_ess(chains[None])[0], chains.size))
