"""Fits the quadratic that stands in for a mixed model's log likelihood.

Rounds alternate between x and theta. Each row's score and curvature are averaged over the spread
of its predictor, which absorbs most of the skew
(with exact curvatures, the fixed point is the best normal in the variational sense). theta
then has a closed-form marginal, whose mode is sought.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.theta_marginal import ThetaMarginal
from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.latent.effect_search import settle_effects
from psomh.latent.layout import Layout
from psomh.latent.observations import Expansion, RowSums
from psomh.latent.theta_search import SETTLED, ThetaMode, climb

WELL_MEASURED = 20.0
"""With a larger `curvature_per_effect`, the effects are nearly normal."""
_ROUNDS = 40
"""Most models settle in three to six."""
_PROBES = 48
"""Random directions that estimate each predictor's spread, to about a tenth."""
_COSTLY_PASS = 2e6
"""Nanoseconds. Data this tall have small spreads, so a quarter of the probes will do."""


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
    settled: bool = True
    """Whether its search reached a mode."""
    log_excess: float = 0.0
    """The log of the exact mass here over the quadratic's. It is measured only beside a rival."""
    theta_modes: tuple["Quadratic", ...] = ()
    """Fits at lesser modes of theta that hold some of the mass, beyond deep valleys."""
    other_fits: tuple["Quadratic", ...] = ()
    """Lesser fits that treat other rows as the outliers."""

    def shares(self, others: Sequence["Quadratic"]) -> list[tuple["Quadratic", float]]:
        """Each of `others`, with its share of the mass that they and this fit hold."""
        masses = np.array([fit.log_mass for fit in (*others, self)] if others else [0.0])
        return list(zip(others, np.exp(masses - np.logaddexp.reduce(masses)), strict=False))

    def curvature_per_effect(self, layout: Layout) -> float:
        """How much the rows say of each effect, in the family's units. A binary row gives 0.25."""
        unit = layout.family.units(self.point[layout.parameters])[0, 0]
        return float(self.expansion.total_curvature * unit**2 / layout.latent)

    def nearest_mode(self, points: Floats) -> Ints:
        """For each point, the fit that its theta is nearest: 0 for this one, then `theta_modes`."""
        theta = points[:, self.conditional.latent :]
        gaps = [
            np.linalg.solve(fit.root, (theta - fit.theta).T) for fit in (self, *self.theta_modes)
        ]
        return np.linalg.norm(gaps, axis=1).argmin(axis=0)

    def covariance(self, coordinates: slice | Ints) -> Floats:
        """Of some coordinates of x, given the anchor's theta."""
        solve, every = self.conditional.solver(self.theta), np.arange(self.conditional.latent)
        rows = [solve(1.0 * (every == j))[coordinates] for j in every[coordinates]]
        return np.reshape(rows, (len(rows), len(rows)))

    def drifts(self, coordinates: slice) -> Floats:
        """How far their mean follows the family's parameters, along each column of `root`."""
        solve, scores = self.conditional.solver(self.theta), self.expansion.drift
        slopes = np.reshape([solve(each) for each in scores], scores.shape)[:, coordinates]
        return slopes.T @ self.root[len(self.root) - len(scores) :]

    @property
    def log_mass(self) -> float:
        """Around this mode, by Laplace's method in theta and up to a constant of the model."""
        level = self.log_excess + self.likelihood.offset + np.log(self.root.diagonal()).sum()
        if not len(self.expansion.shares):  # the marginal then leaves the likelihood out
            level += self.likelihood.log_density(self.point)
        return float(level + self.marginal.log_density(self.theta))

    @property
    def theta(self) -> Floats:
        return self.point[self.conditional.latent :]

    @property
    def mode(self) -> ThetaMode:
        return ThetaMode(self.theta, self.root)


def alternate(
    data: RowSums, point: Floats, give_up: Callable[[Floats], bool] | None = None
) -> Quadratic:
    """The fit at the mode that `point` leads to. It ends early if `give_up(theta)` is true."""
    layout, latent, spread = data.layout, data.layout.latent, None
    count = _PROBES if data.cost < _COSTLY_PASS else _PROBES // 4
    probes, settled = _probes(latent, 0 if layout.family.quadratic else count), False
    for done in range(_ROUNDS + 1):
        effects = settle_effects(data, point, spread)
        point, conditional = np.concatenate([effects.point, point[latent:]]), effects.conditional
        likelihood = data.likelihood(point)
        marginal = ThetaMarginal(conditional, data.with_x_held(likelihood, point))
        mode = climb(marginal, point[latent:], layout.family.quadratic and data.pattern.exact)
        theta, distance = mode.theta, mode.distance(point[latent:])
        if give_up is not None and give_up(theta):
            settled = False
            break
        settled |= layout.family.quadratic and distance < SETTLED  # there is no spread to settle
        if done == _ROUNDS or (settled and distance < SETTLED):
            break
        settled = distance < 1 and (spread is not None or layout.family.quadratic)
        if not layout.family.quadratic:
            spread = data.spread(point, conditional.deviations(theta, probes), spread)
        point = np.concatenate([point[:latent], theta])
        for noise in layout.family.noise:
            noise.check(point[layout.parameters.start], layout.response)
    return Quadratic(
        point, effects.expansion, conditional, likelihood, marginal, mode.root, settled
    )


def _probes(latent: int, count: int) -> Floats:
    """Rows whose cross-product is the identity, or close to it with a unit diagonal."""
    if not count:
        return np.empty((0, latent))
    if latent <= 2 * count:
        return np.eye(latent)
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, latent)) / math.sqrt(count)
