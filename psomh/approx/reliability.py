"""How far an approximation can be trusted, judged by importance weights."""

import math

import numpy as np

from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.approx.approximator import ApproximationTask, Estimate, Moments
from psomh.approx.proposals import lower_root
from psomh.numerics.importance_weights import (
    K_LIMIT,
    WeightDiagnostics,
    importance_ess,
    importance_evidence,
    log_sum_exp,
    smooth,
)
from psomh.optimize.mode.find_mode import weighty_modes
from psomh.runtime.errors import NotApplicableError

LEAST_POINTS = 2000  # fewer weights than this say little about their tail
_LEAST_ESS = 100  # with fewer, a mean is uncertain by over a tenth of a standard deviation
# A normal misleads if the weights move its mean by this many sds, or its sd by this factor, beyond
# what this many standard errors of the weights can explain.
_MOST_SHIFT, _MOST_STRETCH, _STANDARD_ERRORS = 0.5, 1.5, 3


def judge_weights(estimate: Estimate, log_weights: Floats) -> Floats:
    """Put the evidence and diagnostics in `estimate`; return the weights, smoothed to sum to 1."""
    if not np.isfinite(log_weights).any():
        raise NotApplicableError("the posterior density is zero at every point that was proposed")
    smoothed, shape = smooth(log_weights)
    count, ess, k = len(smoothed), importance_ess(smoothed), float(shape)
    evidence, error = importance_evidence(log_weights)
    estimate.log_evidence, estimate.log_evidence_se = evidence, error
    estimate.stats.update(
        pareto_k=k, ess=ess, efficiency=ess / count, importance_log_evidence=evidence,
        importance_log_evidence_se=error,
    )  # fmt: skip
    if WeightDiagnostics.of(log_weights).heavy_tailed:
        estimate.problems.append(
            "The posterior has heavier tails or another shape: the Pareto k of the importance "
            f"weights is {k:.2f}, and should be under {K_LIMIT}."
        )
    elif ess < _LEAST_ESS:
        estimate.problems.append(f"{count} importance weights are worth only {ess:.0f} draws.")
    return np.exp(smoothed - log_sum_exp(smoothed))


def other_modes(task: ApproximationTask) -> list[str]:
    """The problem, if any, of describing the highest mode alone."""
    modes = weighty_modes(task.mode)
    if len(modes) == 1:
        return []
    evidences = np.array([mode.log_evidence for mode in modes])
    share = 1 - np.exp(evidences[0] - log_sum_exp(evidences))
    return [f"The posterior has {len(modes)} modes, and about {share:.1%} of it is left out."]


def normal_estimate(task: ApproximationTask, mean: Floats, root: Floats) -> tuple[Estimate, Floats]:
    """Draws from a normal approximation with the reasons to doubt it, and its log weights."""
    normal = TMixture([1], [mean], [lower_root(root)], math.inf)
    points, log_weights = task.weigh(normal, max(task.draws, LEAST_POINTS))
    estimate = Estimate(points[: task.draws], problems=other_modes(task))
    weights = judge_weights(estimate, log_weights)
    estimate.log_evidence_se = math.nan  # the caller's estimate of the evidence has a bias too
    # Weights can be well behaved, and still show that the normal itself is off.
    corrected = Moments.of((points - mean) / np.linalg.norm(root, axis=1), weights)
    shift, stretch = np.abs(corrected.mean), np.abs(np.log(corrected.sd))
    estimate.stats.update(mean_error=float(shift.max()), sd_error=float(np.expm1(stretch.max())))
    noise = _STANDARD_ERRORS * math.sqrt(weights @ weights)
    excess = np.maximum(shift - _MOST_SHIFT, stretch - math.log(_MOST_STRETCH))
    if not estimate.problems and excess.max() > noise:
        j = int(excess.argmax())
        estimate.problems.append(
            f"Importance weights move the mean of {task.posterior.names[j]} by {shift[j]:.2f} "
            f"standard deviations, and multiply that by {corrected.sd[j]:.2f}."
        )
    return estimate, log_weights
