"""The exact density along one effect of each level, which shows what the quadratic misses."""

import numpy as np

from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout, PlacedTerm
from psomh.latent.quadratic import Quadratic

_PAIRS = 128
"""Of opposite draws. They measure the log mass of a thousand small groups to within about 0.5."""


class LevelAxes:
    """One line through the coordinates of every level of a term whose levels are independent.

    By default it is the `axis` of the first column.
    """

    def __init__(
        self, quadratic: Quadratic, likelihood: RowLikelihood, placed: PlacedTerm,
        axis: Floats | None = None,
    ) -> None:  # fmt: skip
        design, columns = likelihood.design, placed.term.columns
        assert quadratic.expansion.by_row is not None
        self.by_row, self.count = quadratic.expansion.by_row, placed.term.size // columns
        slot = next(filter(placed.owns, design.indices))
        self.level_of_row = (slot - placed.x.start) // columns
        self.direction = np.zeros(design.dim)
        self.direction[placed.x].reshape(self.count, columns)[:] = (
            np.eye(columns)[0] if axis is None else axis
        )
        self._own = placed.x
        self.column = design.product(self.direction)
        """What the effect is multiplied by, (predictor, row)."""
        self.information = self.sums((self.column * self.by_row.times(self.column)).sum(axis=0))

    def slopes(self, gradient: Floats) -> Floats:
        """A gradient's component along each level's line."""
        return (gradient[self._own] * self.direction[self._own]).reshape(self.count, -1).sum(axis=1)

    def sums(self, by_row: Floats, rows: slice | Ints = slice(None)) -> Floats:
        return np.bincount(self.level_of_row[rows], by_row, self.count).astype(np.float64)


def shifted_values(likelihood: RowLikelihood, parameters: Floats, change: Floats) -> Floats:
    """The rows' values once their predictors have moved from the anchor by `change`."""
    everywhere = np.ones((1, len(change)))
    return likelihood.family.averaged(parameters, change, everywhere, np.ones(1)).value


def log_excess_mass(quadratic: Quadratic, layout: Layout) -> float:
    """The log of the exact integral over x, less that of the quadratic's, at the anchor's theta.

    That is the mean importance weight of draws from the quadratic. With many groups the weights of
    whole draws are useless, so the mean is taken in each level of the largest term, as if those
    were independent.
    """
    likelihood, by_row = quadratic.likelihood, quadratic.expansion.by_row
    assert isinstance(likelihood, RowLikelihood) and by_row is not None
    level = np.zeros(likelihood.design.rows, np.intp)
    if layout.sparse:
        largest = max(layout.sparse, key=lambda each: each.term.size)
        level = np.arange(len(level))
        if largest.term.independent_width:
            level = LevelAxes(quadratic, likelihood, largest).level_of_row
    parameters, rng = quadratic.point[layout.parameters], np.random.default_rng(0)
    at_anchor, totals = likelihood.family.at_base(parameters).value, np.array(-np.inf)
    for x in quadratic.conditional.deviations(
        quadratic.theta, rng.normal(size=(_PAIRS, layout.latent))
    ):
        for change in np.multiply.outer([1, -1], likelihood.design.product(x)):
            gain = shifted_values(likelihood, parameters, change) - at_anchor - by_row.gain(change)
            totals = np.logaddexp(totals, np.bincount(level, np.fmax(gain, -np.inf)))
    return float((totals - np.log(2 * _PAIRS)).sum())
