"""Rounds in which each column's gaps are drawn given the latest values of all the others."""

from collections.abc import Collection, Mapping

import numpy as np

from psomh._typing import Floats, Ints
from psomh.models.formula.grammar import Formula
from psomh.models.imputation.column_imputers import ColumnImputer, LevelImputer, NumberImputer
from psomh.models.imputation.derived_predictors import DerivedPredictor, derived_predictors
from psomh.models.imputation.regression_chain import group_sums
from psomh.runtime import validate
from psomh.tables.typed_column import Column

_MOST_LEVELS = 30
"""A complete column with more labels is a grouping. One with gaps would need too many probits."""
_LEAST_OBSERVED = 3
"""Fewer values than this cannot give a column both a mean and a spread."""
_LEAST_REPEATS = 5
"""A column is a group's own if this many rows repeat their group's value, and none differs. Rows
at its commonest value do not count, since a rare event is constant in most groups by chance."""


class ChainedEquations:
    """`groups` name columns of groups, and `labelled` ones hold labels even if they are numbers."""

    def __init__(
        self, columns: Mapping[str, Column], groups: Collection[str], labelled: Collection[str],
        rng: np.random.Generator, formula: Formula | None = None,
    ) -> None:  # fmt: skip
        self.rng, self.groupings = rng, list[Ints]()
        self.imputers: dict[str, ColumnImputer] = {}
        for name, column in columns.items():
            self._add(name, column, name in groups, name in labelled or column.is_factor)
        self.groupings.sort(key=np.max)  # the coarsest first
        self.incomplete = {k: v for k, v in self.imputers.items() if len(v.gaps)}
        self._owners = {name: self._owner(each) for name, each in self.incomplete.items()}
        self._blocks = {name: self._block(e.predictors()) for name, e in self.imputers.items()}
        numeric = {k: v for k, v in self.imputers.items() if isinstance(v, NumberImputer)}
        self._numbers = {name: each.values for name, each in numeric.items()}  # filled in place
        self._derived = [] if formula is None else derived_predictors(formula, self._numbers)
        for name, imputer in numeric.items():
            imputer.uneven = any(d.of_link and name not in d.columns for d in self._derived)

    def _add(self, name: str, column: Column, is_group: bool, labelled: bool) -> None:
        seen, gaps = column.values[~column.missing], column.missing.any()
        levels = len(np.unique(seen))
        if is_group or (labelled and levels > _MOST_LEVELS):
            if gaps:
                what = "names the groups" if is_group else f"has {levels:,} labels"
                raise ValueError(
                    f"{name!r} {what}, so its gaps cannot be imputed, as in row "
                    f"{column.missing.argmax()}. Drop those rows, or leave the column out."
                )
            if 1 < levels < len(column):  # any other says nothing of which rows are alike
                self.groupings.append(np.unique(seen, return_inverse=True)[1])
        elif gaps and len(seen) < _LEAST_OBSERVED:
            raise ValueError(f"{name!r} has {len(seen)} value(s), too few to impute the rest from")
        elif labelled or levels <= 2:
            self.imputers[name] = LevelImputer(column, self.rng)
        else:
            numbers = column.numbers(name)
            validate.require(name, numbers, np.isfinite(numbers) | column.missing, "be finite")
            self.imputers[name] = NumberImputer(column, self.rng)

    def _owner(self, imputer: ColumnImputer) -> Ints | None:
        """The coarsest grouping within which the column is constant, as a school's size is."""
        own = imputer.values[imputer.seen]
        distinct, counts = np.unique(own, return_counts=True)
        unusual = own != distinct[counts.argmax()]
        for grouping in self.groupings:
            codes = grouping[imputer.seen]
            repeats = np.count_nonzero(unusual) - len(np.unique(codes[unusual]))
            if repeats >= _LEAST_REPEATS and _by_group(own, codes) is not None:
                return grouping
        return None

    def _derived_block(self, derived: DerivedPredictor) -> Floats:
        own = derived.compute(self._numbers).reshape(len(self._numbers[derived.columns[0]]), -1)
        return self._block((own - own.mean(axis=0)) / np.where(own.std(axis=0), own.std(axis=0), 1))

    def _block(self, own: Floats) -> Floats:
        """A column as a predictor. Its groups' means let it act otherwise between groups."""
        return np.hstack([own, *(_group_means(own, codes)[codes] for codes in self.groupings)])

    def advance(self, rounds: int) -> None:
        for _ in range(rounds):
            for name, imputer in self.incomplete.items():
                others = (block for key, block in self._blocks.items() if key != name)
                more = (self._derived_block(d) for d in self._derived if name not in d.columns)
                X = np.hstack([np.ones((len(imputer.values), 1)), *others, *more])
                imputer.values[imputer.gaps] = self._drawn(imputer, X, self._owners[name])
                self._blocks[name] = self._block(imputer.predictors())

    def _drawn(self, imputer: ColumnImputer, X: Floats, owner: Ints | None) -> Floats:
        own = imputer.values[imputer.seen]
        if owner is None:
            return imputer.draw(X, self.groupings, imputer.seen, imputer.gaps, own, self.rng)
        values = np.full(owner.max() + 1, np.nan)
        values[owner[imputer.seen]] = own
        gaps, seen = np.flatnonzero(np.isnan(values)), np.flatnonzero(~np.isnan(values))
        if len(gaps):
            found = (_by_group(codes, owner) for codes in self.groupings if codes is not owner)
            coarser = [codes for codes in found if codes is not None]
            means = _group_means(X, owner)
            values[gaps] = imputer.draw(means, coarser, seen, gaps, values[seen], self.rng)
        return values[owner[imputer.gaps]]


def _by_group(values: Floats | Ints, codes: Ints) -> Ints | None:
    """Each group's value, or None if a group has several."""
    found = np.zeros(codes.max() + 1, values.dtype)
    found[codes] = values
    return found if (found[codes] == values).all() else None


def _group_means(X: Floats, codes: Ints) -> Floats:
    sizes = np.bincount(codes)
    return group_sums(X, codes, len(sizes)) / sizes[:, None]
