"""How each kind of column predicts the others, and how its own gaps are drawn."""

from collections.abc import Sequence

import numpy as np

from psomh._typing import Floats, Ints
from psomh.models.imputation.regression_chain import RegressionChain
from psomh.tables.typed_column import Column

_FEW_VALUES = 15
"""Numbers with no more distinct values are a scale or codes, so only those values are imputed."""
_NEAR_BOUND = 2.5
"""A normal whose mean is this many sds from a bound crosses it in under 1% of its draws."""
_DONORS = 5
"""The nearest rows among which one lends its value. Fewer would repeat the same rows too often."""


class ColumnImputer:
    """The state of one column's equation.

    Attributes:
        values: The numbers or the codes of every row, with the latest draws in the gaps.
        gaps, seen: The rows that lack a value, and the others.
    """

    borrows = True
    """Whether every value that it draws is one that was observed."""

    def __init__(self, column: Column, values: Floats, rng: np.random.Generator) -> None:
        self.gaps, self.seen = np.flatnonzero(column.missing), np.flatnonzero(~column.missing)
        self.values = values
        values[self.gaps] = rng.choice(values[self.seen], len(self.gaps))
        self._chains: dict[int, RegressionChain] = {}

    def predictors(self) -> Floats:
        """Its columns in the equations of the others, on about a unit scale."""
        raise NotImplementedError

    def draw(
        self, X: Floats, groups: Sequence[Ints], seen: Ints, gaps: Ints, own: Floats,
        rng: np.random.Generator,
    ) -> Floats:  # fmt: skip
        """Values for `gaps`, from new parameters given the values `own` of `seen`.

        Those index the rows of `X` and `groups`, which may be rows of the table or its groups.
        """
        raise NotImplementedError

    def _chain(self, key: int, X: Floats, groups: Sequence[Ints], probit: bool) -> RegressionChain:
        if key not in self._chains:
            counts = [int(codes.max()) + 1 for codes in groups]
            self._chains[key] = RegressionChain(X.shape[1], counts, probit)
        return self._chains[key]


def _at(X: Floats, groups: Sequence[Ints], rows: Ints) -> tuple[Floats, list[Ints]]:
    return X[rows], [codes[rows] for codes in groups]


class NumberImputer(ColumnImputer):
    """Normal draws; or, where those would be impossible values, predictive mean matching."""

    uneven = False
    """Whether the errors vary in size, so that each is taken from a row with a like prediction."""

    def __init__(self, column: Column, rng: np.random.Generator) -> None:
        super().__init__(column, column.values.astype(np.float64), rng)
        seen = self.values[self.seen]
        self.centre, self.scale = seen.mean(), seen.std() or 1.0
        self.whole = bool((seen == np.round(seen)).all())
        # Numbers of one sign, and shares, stay so.
        self.low = 0.0 if seen.min() >= 0 else -np.inf
        self.high = 0.0 if seen.max() <= 0 else 1.0 if seen.max() <= 1 + self.low else np.inf
        room = min(self.centre - self.low, self.high - self.centre) / self.scale
        self.borrows = room < _NEAR_BOUND or (self.whole and len(np.unique(seen)) <= _FEW_VALUES)

    def predictors(self) -> Floats:
        return ((self.values - self.centre) / self.scale)[:, None]

    def draw(
        self, X: Floats, groups: Sequence[Ints], seen: Ints, gaps: Ints, own: Floats,
        rng: np.random.Generator,
    ) -> Floats:  # fmt: skip
        chain, known = self._chain(0, X, groups, probit=False), _at(X, groups, seen)
        if self.borrows:
            # Donors are placed by an earlier draw, or else the draw would cancel in the match.
            chain.advance(*known, (own - self.centre) / self.scale, rng)
            places = chain.means(*known)
        chain.advance(*known, (own - self.centre) / self.scale, rng)
        means = chain.means(*_at(X, groups, gaps))
        if self.borrows:
            return own[_donors(places, means, rng)]
        if self.uneven:
            places = chain.means(*known)
            errors = (own - self.centre) / self.scale - places
            drawn = self.centre + self.scale * (means + errors[_donors(places, means, rng)])
        else:
            drawn = self.centre + self.scale * rng.normal(means, np.sqrt(chain.noise))
        drawn = np.round(drawn) if self.whole else drawn
        return np.where(
            drawn <= self.low, own.min(), np.where(drawn >= self.high, own.max(), drawn)
        )


def _donors(places: Floats, wanted: Floats, rng: np.random.Generator) -> Ints:
    """For each of `wanted`, a row whose place is near.

    The rows are first resampled, so that the tables differ as much as the donors are in doubt.
    """
    pool = rng.integers(len(places), size=len(places))
    pool = pool[np.argsort(places[pool], kind="stable")]
    width = min(_DONORS, len(pool))
    first = np.searchsorted(places[pool], wanted) - (width + rng.integers(2, size=len(wanted))) // 2
    return pool[np.clip(first, 0, len(pool) - width) + rng.integers(width, size=len(wanted))]


class LevelImputer(ColumnImputer):
    """A sequence of probit choices: the first level or a later one, then the second or later...

    Unordered levels have a regression for each choice, and come commonest first. Ordered ones share
    their slopes and their groups' effects. Two levels are a plain probit either way.
    """

    def __init__(self, column: Column, rng: np.random.Generator) -> None:
        self.ordered = column.kind == "categories" and column.ranked
        seen = column.values[~column.missing]
        levels, counts = np.unique(seen, return_counts=True)
        codes = np.searchsorted(levels, np.where(column.missing, seen[0], column.values))
        if not self.ordered:
            codes = np.argsort(np.argsort(-counts, kind="stable"))[codes]
        super().__init__(column, codes.astype(np.float64), rng)
        self.steps = len(levels) - 1
        self.shares = np.bincount(codes[self.seen])[1:] / len(seen)

    def predictors(self) -> Floats:
        return (self.values[:, None] == np.arange(1, self.steps + 1)) - self.shares

    def draw(
        self, X: Floats, groups: Sequence[Ints], seen: Ints, gaps: Ints, own: Floats,
        rng: np.random.Generator,
    ) -> Floats:  # fmt: skip
        if not self.steps:
            return np.zeros(len(gaps))
        choose = self._shared_means if self.ordered else self._separate_means
        goes_on = rng.normal(choose(X, groups, seen, gaps, own, rng)) > 0
        return np.cumprod(goes_on, axis=0).sum(axis=0).astype(np.float64)

    def _separate_means(
        self, X: Floats, groups: Sequence[Ints], seen: Ints, gaps: Ints, own: Floats,
        rng: np.random.Generator,
    ) -> Floats:  # fmt: skip
        """The latent mean of going beyond each level, shaped (level, gap)."""
        means = []
        for step in range(self.steps):
            chain, reached = self._chain(step, X, groups, probit=True), own >= step
            chain.advance(*_at(X, groups, seen[reached]), (own[reached] > step).astype(float), rng)
            means.append(chain.means(*_at(X, groups, gaps)))
        return np.array(means)

    def _shared_means(
        self, X: Floats, groups: Sequence[Ints], seen: Ints, gaps: Ints, own: Floats,
        rng: np.random.Generator,
    ) -> Floats:  # fmt: skip
        """The same from one regression, in which a row appears for each level that it reached."""

        def repeated(rows: Ints, steps: Ints) -> tuple[Floats, list[Ints]]:
            taken, codes = _at(X, groups, rows)
            return np.hstack([np.eye(self.steps)[steps], taken[:, 1:]]), codes

        steps, rows = np.nonzero(own >= np.arange(self.steps)[:, None])
        design, codes = repeated(seen[rows], steps)
        chain = self._chain(0, design, groups, probit=True)
        chain.advance(design, codes, (own[rows] > steps).astype(float), rng)
        return np.array([chain.means(*repeated(gaps, 0 * gaps + k)) for k in range(self.steps)])
