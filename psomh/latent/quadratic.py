"""Fits the quadratic that stands in for a mixed model's log likelihood.

Rounds alternate between x and theta. Each row's score and curvature are averaged over the spread
of its predictor, which absorbs most of the skew
(with exact curvatures, the fixed point is the best normal in the variational sense). theta
then has a closed-form marginal, whose mode is sought.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.theta_marginal import ThetaMarginal
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.latent.effect_search import settle_effects
from psomh.latent.layout import Layout
from psomh.latent.observations import Expansion, RowSums
from psomh.latent.robust_start import robust_start
from psomh.latent.theta_search import SETTLED, ThetaMode, climb, other_theta_modes, scorer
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
_MOST_REFITS = 3
"""Each candidate for another mode of theta costs a whole fit."""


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
    theta_modes: tuple["Quadratic", ...] = ()
    """Fits at lesser modes of theta that hold some of the mass, beyond deep valleys."""
    other_fits: tuple["Quadratic", ...] = ()
    """Lesser fits that treat other rows as the outliers."""

    def shares(self, others: Sequence["Quadratic"]) -> list[tuple["Quadratic", float]]:
        """Each of `others`, with its share of the mass that they and this fit hold."""
        masses = np.array([fit.log_mass for fit in (*others, self)] if others else [0.0])
        return list(zip(others, np.exp(masses - np.logaddexp.reduce(masses)), strict=False))

    def covariance(self, coordinates: slice) -> Floats:
        """Of some coordinates of x, given the anchor's theta."""
        solve, every = self.conditional.solver(self.theta), np.arange(self.conditional.latent)
        rows = [solve(1.0 * (every == j))[coordinates] for j in every[coordinates]]
        return np.reshape(rows, (len(rows), len(rows)))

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
    def mode(self) -> ThetaMode:
        return ThetaMode(self.theta, self.root)


def fit_quadratic(data: RowSums) -> Quadratic:
    """Deterministic, so a model fits it once."""
    try:
        with np.errstate(all="ignore"):
            return _best_mode(data)
    except np.linalg.LinAlgError:
        raise ModeError(
            "the precision of the coefficients and effects is singular to rounding: the data fix "
            "some combination of them 1e8 times more closely than another, or overflow. Check "
            "the offset and the size of the counts, or use narrower priors."
        ) from None


def _best_mode(data: RowSums) -> Quadratic:
    family, latent = data.layout.family, data.layout.latent
    fits = [_alternate(data, data.layout.start())]

    def differ_in_x(first: Quadratic, second: Quadratic) -> bool:
        step = (second.point - first.point)[:latent]
        return not family.one_mode and data.reach(first.point, step) > 1

    def refit(start: Floats) -> None:
        with suppress(np.linalg.LinAlgError):
            new = _alternate(data, start)
            if all(fit.mode.distance(new.theta) >= 1 or differ_in_x(fit, new) for fit in fits):
                fits.append(new)
                fits.sort(key=lambda fit: -fit.log_mass)

    if not family.one_mode:
        refit(robust_start(data, fits[0].point))
    for start in _starts_for_theta(data.layout, fits[0]):
        refit(start)
    best, *others = fits
    others = [fit for fit in others if fit.log_mass > best.log_mass - _NEGLIGIBLE_LOG_MASS]
    elsewhere = tuple(fit for fit in others if differ_in_x(best, fit))
    separated = tuple(fit for fit in others if not differ_in_x(best, fit) and _separated(best, fit))
    return replace(best, theta_modes=separated, other_fits=elsewhere)


def _starts_for_theta(layout: Layout, fit: Quadratic) -> list[Floats]:
    """theta can have several modes: a term may take over from a predictor or a tight prior."""
    # Far from its anchor, only a quadratic family's marginal is right in the family's parameter.
    if not (axes := layout.log_sds + [len(fit.theta) - 1] * layout.family.quadratic):
        return []
    score = scorer(fit.marginal)
    thetas = other_theta_modes(score, fit.mode, axes)
    drops = score(fit.theta[None]) - score(np.array(thetas))
    # The heights come from the wrong quadratic, so a candidate gets a wide margin.
    hopeful = [j for j in np.argsort(drops)[:_MOST_REFITS] if drops[j] < 3 * _NEGLIGIBLE_LOG_MASS]
    return [np.concatenate([fit.point[: layout.latent], thetas[j]]) for j in hopeful]


def _separated(best: Quadratic, other: Quadratic) -> bool:
    heights = scorer(best.marginal)(np.linspace(best.theta, other.theta, 9))
    return bool(heights.min() < min(heights[0], heights[-1]) - _DEEP_VALLEY)


def _alternate(data: RowSums, point: Floats) -> Quadratic:
    layout, latent, spread = data.layout, data.layout.latent, None
    probes = _probes(latent, _PROBES if data.cost < _COSTLY_PASS else _PROBES // 4)
    settled = False
    for done in range(_ROUNDS + 1):
        effects = settle_effects(data, point, spread)
        point, conditional = np.concatenate([effects.point, point[latent:]]), effects.conditional
        likelihood = data.likelihood(point)
        marginal = ThetaMarginal(conditional, data.with_x_held(likelihood, point))
        mode = climb(scorer(marginal), point[latent:])
        theta, distance = mode.theta, mode.distance(point[latent:])
        if done == _ROUNDS or (settled and distance < SETTLED):
            break
        settled = distance < 1 and (spread is not None or layout.family.quadratic)
        if not layout.family.quadratic:
            spread = data.spread(point, conditional.deviations(theta, probes), spread)
        point = np.concatenate([point[:latent], theta])
        for noise in layout.family.parameters[:1]:
            noise.check(point[layout.parameters.start], layout.response)
    return Quadratic(point, effects.expansion, conditional, likelihood, marginal, mode.root)


def _probes(latent: int, count: int) -> Floats:
    """Rows whose cross-product is the identity, or close to it with a unit diagonal."""
    if latent <= 2 * count:
        return np.eye(latent)
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, latent)) / math.sqrt(count)
