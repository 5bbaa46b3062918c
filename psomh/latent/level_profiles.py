"""The exact density along one effect of each level, which shows what the quadratic misses."""

from dataclasses import dataclass

import numpy as np

from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout, PlacedTerm
from psomh.latent.quadratic import Quadratic

_DISPUTED_SHARE = 1 / 3
"""A second mode needs rows of its own, and at the first mode those have a negative curvature."""
_NEAR_SDS, _PRIOR_SDS = 4.0, 4.5
"""Other modes are sought from the edge of what proposals cover to the edge of the prior."""
_NODES = np.linspace(-1, 1, 257)
_NOTABLE_MASS = 0.05
"""A mode with less than this leaves an effect's 5% and 95% quantiles near the main one."""


class LevelAxes:
    """The first effect of every level of a term whose levels are independent."""

    def __init__(self, quadratic: Quadratic, likelihood: RowLikelihood, placed: PlacedTerm) -> None:
        design, width = likelihood.design, placed.term.independent_width
        assert quadratic.expansion.by_row is not None
        self.by_row, self.count = quadratic.expansion.by_row, placed.term.size // width
        self.effects = slice(placed.x.start, placed.x.stop, width)
        self.level_of_row = (next(filter(placed.owns, design.indices)) - placed.x.start) // width
        self.direction = np.zeros(design.dim)
        self.direction[self.effects] = 1
        self.column = design.product(self.direction)
        """What the effect is multiplied by, (predictor, row)."""
        self.information = self.sums((self.column * self.by_row.times(self.column)).sum(axis=0))

    def sums(self, by_row: Floats, rows: slice | Ints = slice(None)) -> Floats:
        return np.bincount(self.level_of_row[rows], by_row, self.count).astype(np.float64)


def shifted_values(likelihood: RowLikelihood, parameters: Floats, change: Floats) -> Floats:
    """The rows' values once their predictors have moved from the anchor by `change`."""
    everywhere = np.ones((1, len(change)))
    return likelihood.family.averaged(parameters, change, everywhere, np.ones(1)).value


@dataclass(frozen=True)
class LevelMode:
    """A share of one effect's mass that lies far to one side of the anchor."""

    effect: str
    share: float
    witness: int
    """The row that this effect moves most."""
    predictor: int
    boundary: float
    """The change in that row's predictor beyond which the mass lies."""


def level_modes(layout: Layout, quadratic: Quadratic, likelihood: RowLikelihood) -> list[LevelMode]:
    """Under a heavy-tailed family, a level whose rows disagree can side with either lot."""
    parameters, found = quadratic.point[layout.parameters], []
    weights = likelihood.family.statistics[0]
    disputed = np.trace(likelihood.family.at_base(parameters).curvature) < 0
    for placed in layout.sparse:
        if not (term := placed.term).independent_width:
            continue
        axes = LevelAxes(quadratic, likelihood, placed)
        suspect = axes.sums(weights * disputed) >= _DISPUTED_SHARE * axes.sums(weights)
        if not len(rows := np.flatnonzero(suspect[axes.level_of_row])):
            continue
        sd, moves, masses = _profiles(layout, quadratic, likelihood.take(rows), axes, rows)
        names = term.variables()[term.variable].element_names(term.variable)
        column = axes.column[term.predictor]
        for edge in (-_NEAR_SDS * sd, _NEAR_SDS * sd):
            shares = masses.sum(axis=0, where=moves / edge > 1)
            for level in np.flatnonzero(suspect & (shares > _NOTABLE_MASS)):
                row = int(np.abs(column * (axes.level_of_row == level)).argmax())
                name, boundary = names[level * term.independent_width], column[row] * edge[level]
                found.append(LevelMode(name, shares[level], row, term.predictor, boundary))
    return found


def _profiles(
    layout: Layout, quadratic: Quadratic, part: RowLikelihood, axes: LevelAxes, rows: Ints
) -> tuple[Floats, Floats, Floats]:
    """Each effect's sd under the quadratic, and a grid of moves with their exact masses.

    The last two are (node, level). Only the `rows` in `part` are counted.
    """
    slope = layout.prior.gradient(quadratic.point)[1][axes.effects]
    precision = -layout.prior.gradient(np.r_[axes.direction, quadratic.theta])[1][axes.effects]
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
