"""The values that predictors are set to, and the subgroups that rows fall into."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints
from psomh.latent.term import Term
from psomh.results.effects.reference_rows import ReferenceRows
from psomh.runtime import validate
from psomh.tables.in_memory import read_column
from psomh.tables.typed_column import Column

FEW_VALUES = 11
"""A numeric column with no more distinct values is shown at each, and another at this many."""
_MOST_TIMES = 50
"""A longer series, or a curve over more dates, is shown at this many of them."""
_SUBGROUP_CUTS = (1 / 3, 2 / 3)
"""A numeric column with more values is cut at these quantiles, into low, middle and high."""


@dataclass(frozen=True)
class Combinations:
    """Values of some columns, with a row for each combination."""

    columns: dict[str, Column]
    count: int

    @classmethod
    def crossing(cls, values: Mapping[str, Column]) -> "Combinations":
        """Every combination, with the first column changing slowest."""
        sizes = [len(column) for column in values.values()]
        count = int(np.prod(sizes, dtype=object))
        places = np.unravel_index(np.arange(count), sizes) if sizes else ()
        return cls({k: v.take(i) for (k, v), i in zip(values.items(), places, strict=True)}, count)

    def take(self, rows: Ints) -> "Combinations":
        return Combinations({k: v.take(rows) for k, v in self.columns.items()}, len(rows))


def number_column(values: ArrayLike) -> Column:
    return Column(np.asarray(values), np.zeros(np.shape(values), bool))


def label_column(labels: Sequence[str]) -> Column:
    return Column(np.arange(len(labels)), np.zeros(len(labels), bool), "text", list(labels))


def shown(column: Column) -> ArrayLike:
    """As a table has it: numbers, or labels."""
    return (
        column.values
        if column.kind == "numbers"
        else np.array(column.labels, object)[column.values]
    )


def chosen_values(base: ReferenceRows, name: str, given: object, terms: Collection[Term]) -> Column:
    """An entry of a user's `at=`."""
    argument = f"at[{name!r}]"
    single = (
        isinstance(given, str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0
    )
    column = read_column(argument, [np.asarray(given)[()]] if single else given)  # type: ignore[arg-type]
    if not len(column) or column.missing.any():
        raise ValueError(f"{argument} must have at least one value, and none that is missing")
    levels, own = base.levels(name, terms), base.columns.get(name)
    if base.calls_along(name) and (own is None or own.kind != "numbers"):
        return column  # dates, which need not be among the fitted ones
    numeric = levels is None or (own is not None and own.kind == "numbers")
    if numeric:
        if column.kind != "numbers":
            raise TypeError(f"{argument} must be numbers, since {name} is, not {given!r}")
        validate.float_array(argument, column.values)
    if levels is None or base.calls_along(name):
        return column
    spelt = column.spelt_as(levels)
    for text in spelt.used_labels():
        if text not in levels:
            raise ValueError(
                f"{name} has no level {text!r}.{validate.suggestion(text, levels)} It has "
                f"{validate.listing([*map(repr, levels)], 10)}."
            )
    return column if numeric else spelt


def default_values(base: ReferenceRows, name: str, terms: Collection[Term], ends: bool) -> Column:
    """Every level, or a numeric column's range. With `ends`, its two quartiles instead."""
    levels = base.levels(name, terms)
    if levels and base.calls_along(name) and len(levels) > _MOST_TIMES:
        _, first = np.unique(base.column(name).values, return_index=True)
        shares = (0.25, 0.75) if ends else np.linspace(0, 1, _MOST_TIMES)
        places = np.unique(np.multiply(shares, len(first) - 1).round().astype(np.intp))
        return base.column(name).take(first[places])
    if levels is not None and (name not in base.columns or base.columns[name].kind != "numbers"):
        return label_column(levels)
    values = base.column(name).values
    distinct = number_column(np.unique(values if levels else values[base.weights > 0]))
    if levels is not None:
        return distinct.take(np.argsort(distinct.spelt_as(levels).positions(levels), kind="stable"))
    if len(distinct) <= FEW_VALUES:
        return distinct
    low, high = distinct.numbers(name)[[0, -1]]
    if not ends:
        return number_column(np.linspace(low, high, FEW_VALUES))
    quartiles = _quantiles(base.column(name).numbers(name), base.weights, (0.25, 0.75))
    return number_column(quartiles if quartiles[0] < quartiles[1] else [low, high])


def _quantiles(x: Floats, weights: Floats, shares: Sequence[float]) -> Floats:
    order = np.argsort(x)
    reached = np.cumsum(weights[order])
    return x[order[np.searchsorted(reached, np.multiply(shares, reached[-1]))]]


def subgroups(base: ReferenceRows, names: Sequence[str]) -> tuple[Ints, Combinations]:
    """Each row's subgroup, and the subgroups. A row without weight is in none, which is -1."""
    if not len(used := np.flatnonzero(base.weights > 0)):
        raise ValueError("the weights or the trials are all zero, which leaves no rows")
    group, columns = np.zeros(len(used), np.int64), {}
    for name in names:
        column = base.column(name).take(used)
        if column.missing.any():
            raise ValueError(
                f"by= names {name!r}, which is missing in {column.missing.sum():,} rows"
            )
        levels, coded = base.levels(name, base.parts.others), column
        if column.kind == "numbers":
            distinct, codes = np.unique(column.values, return_inverse=True)
            if levels is None and len(distinct) > FEW_VALUES:
                column = coded = _in_thirds(column.numbers(name), base.weights[used])
            else:
                coded = replace(column, values=codes)
        elif levels and set(column.used_labels()) <= set(levels):
            column = coded = column.relabelled(levels)
        columns[name] = column
        group = np.unique(group * (coded.values.max() + 1) + coded.values, return_inverse=True)[1]
    first = np.unique(group, return_index=True)[1]
    every = np.full(len(base.weights), -1)
    every[used] = group
    return every, Combinations(columns, len(used)).take(first)


def _in_thirds(x: Floats, weights: Floats) -> Column:
    cuts = np.unique(_quantiles(x, weights, _SUBGROUP_CUTS))
    codes = np.unique(np.searchsorted(cuts, x), return_inverse=True)[1]
    parts = (x[codes == code] for code in range(codes.max() + 1))
    labels = [f"{part.min():.6g} to {part.max():.6g}" for part in parts]
    return Column(codes, np.zeros(len(x), bool), "text", labels)
