"""The exact density along one effect of each level, which shows what the quadratic misses."""

import numpy as np

from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._typing import Floats, Ints
from psomh.latent.layout import PlacedTerm
from psomh.latent.quadratic import Quadratic


class LevelAxes:
    """One `effect` of every level of a term whose levels are independent."""

    def __init__(
        self, quadratic: Quadratic, likelihood: RowLikelihood, placed: PlacedTerm, effect: int = 0
    ) -> None:
        design, columns = likelihood.design, placed.term.columns
        assert quadratic.expansion.by_row is not None
        self.by_row, self.count = quadratic.expansion.by_row, placed.term.size // columns
        self.effects = slice(placed.x.start + effect, placed.x.stop, columns)
        slot = next(filter(placed.owns, design.indices))
        self.level_of_row = (slot - placed.x.start) // columns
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
