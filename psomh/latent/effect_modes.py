"""Further modes of the effects x under a heavy-tailed family, and whether the draws show them.

Every chain starts near the fitted mode, so no diagnostic of the draws alone can see another.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout
from psomh.latent.level_profiles import LevelAxes, shifted_values
from psomh.latent.observations import Observations, RowSums
from psomh.latent.quadratic import Quadratic

_OUTLYING_SHARE = 1 / 3
"""A level is searched if this share of its rows lie in the tails: fewer cannot rival the rest."""
_NEAR_SDS, _PRIOR_SDS = 4.0, 4.5
"""Its other modes are sought from the edge of what proposals cover to the edge of the prior."""
_NODES = np.linspace(-1, 1, 257)
NOTABLE_SHARE, _NOTABLE_FOR_LEVEL = 0.01, 0.05
"""Less barely moves a summary. One level among many must move its 5% or 95% quantile."""
_VISITED = 0.25
"""Shares are approximate, so a run is doubted only if it gave a mode less than this part of one."""


@dataclass(frozen=True)
class EffectMode:
    """A `share` of the mass, where one `row`'s predictors have changed by more than `boundary`."""

    subject: str
    share: float
    row: DesignMatrix
    boundary: Floats

    def visited(self, shifts: Floats) -> bool:
        """Whether enough draws of x, less the anchor, lie in it."""
        changes = np.array([self.row.product(shift)[:, 0] for shift in shifts])
        inside = changes @ self.boundary > self.boundary @ self.boundary
        return bool(inside.mean() >= _VISITED * self.share)


def effect_modes(data: RowSums, quadratic: Quadratic) -> list[EffectMode]:
    """Those of other fits, and those along single effects, the weightiest first."""
    found = []
    for other, share in quadratic.shares(quadratic.other_fits):
        step = (other.point - quadratic.point)[: data.layout.latent]
        rows = [row for row in data.each(_most_moved_row, step) if row.rows]
        row = max(rows, key=lambda row: np.abs(row.product(step)).max())
        found.append(EffectMode("the fit", share, row, row.product(step)[:, 0] / 2))
    if isinstance(quadratic.likelihood, RowLikelihood):
        found += _level_modes(data.layout, quadratic, quadratic.likelihood)
    return sorted((mode for mode in found if mode.share > NOTABLE_SHARE), key=lambda m: -m.share)


def _most_moved_row(part: Observations, step: Floats) -> DesignMatrix:
    return part.design.take(np.abs(part.design.product(step)).max(axis=0).argsort()[-1:])


def _level_modes(
    layout: Layout, quadratic: Quadratic, likelihood: RowLikelihood
) -> Iterator[EffectMode]:
    """A level whose rows disagree can side with either lot."""
    weights, parameters = likelihood.family.statistics[0], quadratic.point[layout.parameters]
    outlying = np.trace(likelihood.family.at_base(parameters).curvature) < 0
    independent = [placed for placed in layout.sparse if placed.term.independent_width]
    lines = [(each, j, axis) for each in independent for j, axis in each.term.level_axes()]
    for placed, effect, axis in lines:
        term, axes = placed.term, LevelAxes(quadratic, likelihood, placed, axis)
        say = weights * np.square(axes.column[term.predictor])  # each row's, on this effect
        suspect = axes.sums(say * outlying) > _OUTLYING_SHARE * axes.sums(say)
        if not len(rows := np.flatnonzero(suspect[axes.level_of_row])):
            continue
        sd, moves, masses = _profiles(layout, quadratic, likelihood.take(rows), axes, rows)
        names = term.variables()[term.variable].element_names(term.variable)
        for edge in (-_NEAR_SDS * sd, _NEAR_SDS * sd):
            shares = masses.sum(axis=0, where=moves / edge > 1)
            for level in np.flatnonzero(suspect & (shares > _NOTABLE_FOR_LEVEL)):
                row = np.abs(axes.column[term.predictor] * (axes.level_of_row == level)).argmax()
                yield EffectMode(
                    names[level * term.columns + effect],
                    shares[level],
                    likelihood.design.take(np.array([row])),
                    axes.column[:, row] * edge[level],
                )


def _profiles(
    layout: Layout, quadratic: Quadratic, part: RowLikelihood, axes: LevelAxes, rows: Ints
) -> tuple[Floats, Floats, Floats]:
    """Each effect's sd under the quadratic, and a grid of moves with their exact masses.

    The last two are (node, level). Only the `rows` in `part` are counted.
    """
    slope = axes.slopes(layout.prior.gradient(quadratic.point)[1])
    precision = -axes.slopes(layout.prior.gradient(np.r_[axes.direction, quadratic.theta])[1])
    sd = 1 / np.sqrt(axes.information + precision)
    # Nodes are evenly spaced near the anchor, and in proportion to the distance far from it.
    angles = _NODES[:, None] * np.arcsinh(_PRIOR_SDS / np.sqrt(precision) / sd)
    moves, parameters = sd * np.sinh(angles), quadratic.point[layout.parameters]
    column, level_of_row = np.ascontiguousarray(axes.column[:, rows]), axes.level_of_row[rows]
    logs = np.log(np.cosh(angles)) + moves * (slope - 0.5 * precision * moves)
    for total, move in zip(logs, moves, strict=True):
        total += axes.sums(shifted_values(part, parameters, column * move[level_of_row]), rows)
    masses = np.exp(logs - logs.max(axis=0))
    return sd, moves, masses / masses.sum(axis=0)
