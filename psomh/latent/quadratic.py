"""Fits the quadratic that stands in for a mixed model's log likelihood.

Rounds alternate between x and theta. Each row's score and curvature are averaged over the spread
of its predictor, which absorbs most of the skew; at the fixed point this is the best normal in
the variational sense. theta then has a closed-form marginal, whose mode is sought.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from psomh._core.latent.conditional_normal import ConditionalNormal, ThetaMarginal
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.latent.effect_search import settle_effects
from psomh.latent.layout import Layout
from psomh.latent.observations import Expansion, RowSums
from psomh.latent.theta_search import SETTLED, Summit, climb, other_summits, scorer
from psomh.runtime.errors import ModeError

_ROUNDS = 40
"""Most models settle in three to six."""
_PROBES = 48
"""Random directions that estimate each predictor's spread, to about a tenth."""
_COSTLY_PASS = 2e6
"""Nanoseconds. Data this tall have small spreads, so a quarter of the probes will do."""
_NEGLIGIBLE_LOG_MASS = 12.0
"""A mode with less than e^-12 of the best one's mass would not be drawn once in a usual run."""
_DEEP_VALLEY = 4.0
"""A dip in log density that the tails of a proposal at one mode do not bridge."""
_MOST_RIVALS = 3


@dataclass(frozen=True)
class Quadratic:
    """The fitted approximation. Nothing exact depends on how good it is."""

    point: Floats
    """The anchor: the marginal mode of theta, and the mean of x there."""
    expansion: Expansion
    conditional: ConditionalNormal
    likelihood: Target
    marginal: ThetaMarginal
    root: Floats
    """The lower Cholesky factor of theta's approximate covariance."""
    rivals: tuple["Quadratic", ...] = ()
    """Fits at lesser modes of theta that hold some of the mass, beyond deep valleys."""

    @property
    def log_mass(self) -> float:
        """Around this mode, by Laplace's method and up to a constant of the model."""
        level = self.likelihood.offset + np.log(self.root.diagonal()).sum()
        if not len(self.expansion.shares):  # the marginal then leaves the likelihood out
            level += self.likelihood.log_density(self.point)
        return float(level + self.marginal.log_density(self.theta))

    @property
    def theta(self) -> Floats:
        return self.point[self.conditional.latent :]

    @property
    def summit(self) -> Summit:
        return Summit(self.theta, self.root)


def fit_quadratic(data: RowSums, layout: Layout) -> Quadratic:
    """Deterministic, so a model fits it once."""
    try:
        with np.errstate(all="ignore"):
            return _best_mode(data, layout)
    except np.linalg.LinAlgError:
        raise ModeError(
            "the precision of the coefficients and effects is singular to rounding: the data fix "
            "some combination of them 1e8 times more closely than another, or overflow. Check "
            "the offset and the size of the counts, or use narrower priors."
        ) from None


def _best_mode(data: RowSums, layout: Layout) -> Quadratic:
    """The scales can have several modes: a term may take over from a predictor or a tight prior."""
    first = _alternate(data, layout, layout.start())
    if not layout.log_sds and not layout.family.quadratic:
        return first
    score, fits = scorer(first.marginal), [first]
    # Far from its anchor, only a quadratic family's marginal is right in the family's parameter.
    scales = layout.log_sds + [len(first.theta) - 1] * layout.family.quadratic
    summits = other_summits(score, first.summit, scales)
    heights = score(np.array([first.theta, *summits]))
    for j in np.argsort(-heights[1:])[:_MOST_RIVALS]:
        if heights[j + 1] > heights[0] - 3 * _NEGLIGIBLE_LOG_MASS:
            start = np.concatenate([first.point[: layout.latent], summits[j]])
            with suppress(np.linalg.LinAlgError):
                found = _alternate(data, layout, start)
                if all(fit.summit.distance(found.theta) >= 1 for fit in fits):
                    fits.append(found)
    if len(fits) == 1:
        return first
    best, *others = sorted(fits, key=lambda fit: -fit.log_mass)
    weighty = [fit for fit in others if fit.log_mass > best.log_mass - _NEGLIGIBLE_LOG_MASS]
    return replace(best, rivals=tuple(fit for fit in weighty if _separated(best, fit)))


def _separated(best: Quadratic, other: Quadratic) -> bool:
    heights = scorer(best.marginal)(np.linspace(best.theta, other.theta, 9))
    return bool(heights.min() < min(heights[0], heights[-1]) - _DEEP_VALLEY)


def _alternate(data: RowSums, layout: Layout, point: Floats) -> Quadratic:
    latent, spread = layout.latent, None
    probes = _probes(latent, _PROBES if data.cost < _COSTLY_PASS else _PROBES // 4)
    settled = False
    for done in range(_ROUNDS + 1):
        effects = settle_effects(data, point, spread)
        point, conditional = np.concatenate([effects.point, point[latent:]]), effects.conditional
        likelihood = data.likelihood(point)
        marginal = ThetaMarginal(conditional, data.at_fixed_effects(likelihood, point))
        summit = climb(scorer(marginal), point[latent:])
        theta, distance = summit.theta, summit.distance(point[latent:])
        if done == _ROUNDS or (settled and distance < SETTLED):
            break
        settled = distance < 1 and (spread is not None or layout.family.quadratic)
        if not layout.family.quadratic:
            spread = data.spread(point, conditional.deviations(theta, probes), spread)
        point = np.concatenate([point[:latent], theta])
        for parameter, value in zip(
            layout.family.parameters, point[layout.parameters], strict=True
        ):
            parameter.check(value, layout.response)
    return Quadratic(point, effects.expansion, conditional, likelihood, marginal, summit.root)


def _probes(latent: int, count: int) -> Floats:
    """Rows whose cross-product is the identity, or close to it with a unit diagonal."""
    if latent <= 2 * count:
        return np.eye(latent)
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, latent)) / math.sqrt(count)
