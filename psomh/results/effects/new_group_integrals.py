"""Predictions averaged over new groups, whose effects add normal noise to each linear predictor."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from psomh._typing import Floats, Ints
from psomh.models.glmm.families.links import LOGIT
from psomh.models.glmm.families.response_family import DISPERSION, ZERO, ResponseFamily
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.extras import scipy_stats

Prediction = Callable[[Floats, Ints], Floats]
"""Takes the predictors of some draws, (predictor, draw, row), and the positions of those draws."""

_FIRST_STEP, _REACH = 1.2, 6.0
"""Of the trapezoidal rule, in sds. A normal has 2e-9 of its mass beyond that reach."""
_TOLERANCE, _MOST_HALVINGS = 1e-3, 7
"""Halving the step squares the rule's error, so a change this small leaves an error near 1e-6."""
_WIDEST_STEP = 0.65
"""On the link's scale. With wider steps across a link's rise, two rules can agree by accident."""
_MOST_NESTED, _SOBOL_POINTS = 2, 256
"""Nested rules cost too much for more predictors than that. Sobol's points and their mirror
images then give a probability to about 0.001."""
_ROUGH_POINTS = 32
"""These give it to about 0.01, which is enough for a share of the variance."""


def over_new_groups(
    family: ResponseFamily,
    kind: str,
    predict: Prediction,
    eta: Floats,
    variances: Floats,
    steepness: Floats | None = None,
) -> Floats:
    """The expectation of `predict` when `eta` has independent noise of these `variances`.

    Besides those of predictions, `kind` may be "moments", for a response's mean and mean square.
    `steepness` says, for each draw, how many times faster than a link's the prediction can rise.
    """
    eta, sds, every = eta.copy(), np.sqrt(variances), np.arange(eta.shape[1])
    widest = _WIDEST_STEP / (np.ones(len(every)) if steepness is None else steepness.clip(1))
    second = [] if family.categories else family.predictors
    noisy = []
    for k in np.flatnonzero(variances.any(axis=(1, 2))).tolist():
        name = second[k] if second and k else "mean"
        form = family.mean_form if name == kind == "mean" and not family.categories else None
        if name == ZERO:  # every prediction is linear in the chance of a zero
            chance = _integral(
                lambda x, _: LOGIT.inverse(x[0]), eta[[k]], sds[[k]], every, [0], 0, widest
            )
            eta[k] = np.log(chance) - np.log1p(-chance)
        elif form == "exponential" or name == kind == DISPERSION:
            eta[k] += variances[k] / 2
        elif form != "linear" and (not second[1:] or _depends(predict, eta, k)):
            _require_finite(family, kind, name)
            noisy.append(k)
    if kind == "moments" and family.categories and noisy[1:]:
        return _by_sobol_points(predict, eta, sds, noisy, _ROUGH_POINTS)
    if len(noisy) > _MOST_NESTED:
        return _by_sobol_points(predict, eta, sds, noisy, _SOBOL_POINTS)
    exponential = family.link.name == "log" or family.base.mean_form == "exponential"
    grows = {"mean": 1, "moments": 2}.get(kind, 0) * exponential
    return _integral(predict, eta, sds, every, noisy, grows, widest)


def _depends(predict: Prediction, eta: Floats, k: int) -> bool:
    moved, every = eta.copy(), np.arange(eta.shape[1])
    moved[k] += 1
    return not np.array_equal(predict(eta, every), predict(moved, every), equal_nan=True)


def _require_finite(family: ResponseFamily, kind: str, name: str) -> None:
    """A mean that grows like exp(exp(z)), or that has a pole, has no average over a normal z."""
    explodes = name == DISPERSION and family.name in ("lognormal", "weibull")
    explodes &= "ub" not in family.options.additions
    if kind in ("mean", "moments") and (
        explodes or (name == "mean" and family.link.name == "inverse")
    ):
        cause = "random effects on its dispersion" if explodes else "the inverse link"
        raise NotApplicableError(
            f"under {cause}, a {family.name} response has no finite mean over the population of "
            "groups. Use average='rows' or 'typical', or another scale."
        )


def _integral(
    predict: Prediction,
    eta: Floats,
    sds: Floats,
    draws: Ints,
    noisy: list[int],
    grows: int,
    widest: Floats,
) -> Floats:
    """By the trapezoidal rule, whose step is halved for each draw until the result settles.

    Gauss-Hermite rules do badly on the steep curves that a large sd makes. If the prediction
    is like exp(`grows` * eta), its mass lies `grows` times the sd, in sds, further out.
    """
    if not noisy:
        return predict(eta, draws)
    k, *rest = noisy

    def weighted_sum(nodes: Floats, which: Ints) -> tuple[Floats, float]:
        moved, centre, own = eta[:, which], eta[k, which], sds[:, which]
        weights, total = np.exp(-np.square(nodes) / 2), None
        for node, weight in zip(nodes, weights, strict=True):
            np.multiply(node, own[k], out=moved[k])
            moved[k] += centre
            part = weight * _integral(predict, moved, own, draws[which], rest, grows, widest)
            total = part if total is None else np.add(total, part, out=total)
        assert total is not None
        return total, weights.sum()

    step, which = _FIRST_STEP, np.arange(len(draws))
    count = math.ceil((_REACH + grows * min(sds[k].max(), _REACH)) / step)
    total, mass = weighted_sum(step * np.arange(-count, count + 1, dtype=np.float64), which)
    result = total / mass
    for _ in range(_MOST_HALVINGS):
        more, more_mass = weighted_sum(step * (np.arange(-count, count) + 0.5), which)
        total, mass, step, count = total + more, mass + more_mass, step / 2, 2 * count
        change = np.abs(total / mass - result[which]).reshape(len(which), -1).max(axis=1)
        result[which] = total / mass
        unsettled = change > _TOLERANCE * np.abs(result[which]).reshape(len(which), -1).max(axis=1)
        unsettled |= step * sds[k, which].max(axis=1) > widest[draws[which]]
        if not unsettled.any():
            break
        which, total = which[unsettled], total[unsettled]
    return result


@cache
def _sobol_normals(dimensions: int, count: int) -> Floats:
    """The seed is fixed, so that a result needs none. The points have exactly unit covariance."""
    stats = scipy_stats()
    points = stats.norm.ppf(stats.qmc.Sobol(dimensions, seed=0).random(count))
    points = np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T
    return np.concatenate([points, -points])


def _by_sobol_points(
    predict: Prediction, eta: Floats, sds: Floats, noisy: list[int], count: int
) -> Floats:
    points, every, total = _sobol_normals(len(noisy), count), np.arange(eta.shape[1]), np.zeros(())
    for point in points:
        shifts = np.zeros((len(eta), 1, 1))
        shifts[noisy, 0, 0] = point
        total = total + predict(eta + shifts * sds, every)
    return total / len(points)
