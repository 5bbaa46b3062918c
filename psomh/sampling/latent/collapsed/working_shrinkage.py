"""Where a working model keeps coefficients under scale mixtures, with their local scales."""

from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Ints
from psomh.latent.scale_mixtures import PlacedMixtures
from psomh.runtime.forks import cached_property

_MOST_PARTNERS, _ALIKE = 6, 0.6
"""Of each column, and their least correlation with it. Others could seldom take its place."""
_COLUMNS_AT_ONCE = 256
"""Correlations are found in pieces, which keeps the temporary matrix small."""


class LikeColumns(NamedTuple):
    """See `SwapUpdate`."""

    ends: Ints
    partners: Ints
    signs: Floats


class WorkingShrinkage:
    """One term's share of a working point, from `first` on. See `ShrunkColumns`.

    `own` is the term in the model's layout, and `columns` are those of the working model's rows.
    """

    def __init__(self, own: PlacedMixtures, first: int, columns: Floats) -> None:
        self.own, self.term, self.columns = own, own.term, columns
        self.coefficients = slice(first, first + len(columns))
        self.scales = slice(self.coefficients.stop, first + 2 * len(columns))
        self.shared = slice(self.scales.stop, self.scales.stop + 2)

    def start_scales(self, point: Floats) -> None:
        """Fill them in, to suit the coefficients of `point`."""
        point[self.shared] = [form.peak for form in self.term.hyperpriors()] or 0
        pooled = np.arange(len(self.columns)) < self.term.pooled
        least = np.where(pooled, np.exp(point[self.shared][0]), 1)
        point[self.scales] = np.maximum(np.abs(point[self.coefficients]), least)

    @cached_property
    def like_columns(self) -> LikeColumns:
        centred = self.columns - self.columns.mean(axis=1, keepdims=True)
        sizes, count = np.linalg.norm(centred, axis=1, keepdims=True), len(centred)
        centred /= np.where(sizes > 0, sizes, 1)
        kinds = np.where(np.arange(count) < self.term.pooled, -1, self.term.dfs)
        most, found = min(_MOST_PARTNERS, count), []
        for start in range(0, count, _COLUMNS_AT_ONCE):
            own = np.arange(start, min(start + _COLUMNS_AT_ONCE, count))
            correlations = centred[own] @ centred.T * (kinds[own, None] == kinds)
            correlations[own - start, own] = 0
            best = np.argpartition(-np.abs(correlations), most - 1, axis=1)[:, :most]
            found.append((best, np.take_along_axis(correlations, best, axis=1)))
        partners, correlations = map(np.concatenate, zip(*found, strict=True))
        alike = np.abs(correlations) > _ALIKE
        ends = np.cumsum([0, *alike.sum(axis=1)])
        return LikeColumns(ends, partners[alike], np.sign(correlations[alike]))
