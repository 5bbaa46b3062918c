"""Population estimates: predictions for cells, averaged by the cells' counts."""

from collections.abc import Mapping
from contextlib import nullcontext

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints, Seed, Table
from psomh.results import summary
from psomh.results.draw_matrix import blocks
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import by_category
from psomh.runtime import validate
from psomh.runtime.notices import notices_to
from psomh.runtime.seeds import Seeds
from psomh.tables import sources
from psomh.tables.in_memory import read_column, read_columns
from psomh.tables.row_alignment import indexes_of, warn_if_misaligned
from psomh.tables.typed_column import Column, Role, describe_missing


def _complete(columns: dict[str, Column], rows: int | None = None) -> dict[str, Column]:
    if where := describe_missing(columns):
        raise ValueError(f"values are missing in {where}")
    for name, column in columns.items():
        if rows is not None and len(column) != rows:
            raise ValueError(f"{name} must have {rows} rows, but has {len(column)}")
    return columns


def _read(argument: str, cells: Table, given: ArrayLike, role: Role) -> dict[str, Column]:
    """Columns of `cells` by name, or else the values themselves."""
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        with sources.loaded(cells, dict.fromkeys(names, role)) as table:
            return read_columns(table, names)
    warn_if_misaligned(indexes_of({"cells": cells, argument: given}))
    return {argument: read_column(argument, given)}


def _sizes(cells: Table, counts: ArrayLike) -> Floats:
    if len(columns := _complete(_read("counts", cells, counts, "number"))) != 1:
        raise ValueError("counts must be one column, or a number for each cell")
    ((name, column),) = columns.items()
    sizes = validate.float_array(name, column.numbers(name))
    validate.require(name, sizes, sizes >= 0, "be zero or more")
    if not sizes.any():
        raise ValueError(f"{name} must not be all zero")
    return sizes


def _groups(columns: dict[str, Column], rows: int) -> tuple[Ints, pd.Index]:
    """Each cell's group, and a pandas index of the groups."""
    if not columns:
        return np.zeros(rows, np.intp), pd.Index(["all"], name="group")
    codes = np.column_stack([column.coded().values for column in columns.values()])
    _, first, group = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    levels = [
        c.values[first] if c.kind == "numbers" else np.array(c.labels, object)[c.values[first]]
        for c in columns.values()
    ]
    index = pd.MultiIndex.from_arrays(levels, names=list(columns))
    return group.ravel(), index if len(columns) > 1 else index.get_level_values(0)


def group_means(
    record: FitRecord,
    cells: Table,
    counts: ArrayLike,
    by: ArrayLike | None,
    seed: Seed,
    options: Mapping[str, object],
) -> pd.DataFrame:
    """A DataFrame with a row for each draw and a column for each group; NaN if nobody is in it."""
    rng = Seeds.from_user(seed).child("predict").generator()
    draws, sizes = record.pooled_draws(), _sizes(cells, counts)
    columns = {} if by is None else _complete(_read("by", cells, by, "label"), len(sizes))
    group, index = _groups(columns, len(sizes))
    order = np.argsort(group, kind="stable")
    starts = np.searchsorted(group[order], np.arange(len(index)))
    categories = record.definition.categories
    width = len(categories.labels) if categories else 1
    totals = np.empty((draws.count, len(index), width))
    # Blocks of draws, not of cells: an unseen group's effect must be shared by its cells.
    for block in blocks(0, draws.count, len(sizes) * width):
        with notices_to(None) if block.start else nullcontext():
            means = record.definition.predict(draws.take(block), cells, "mean", rng, **options)
        if means.shape[1] != len(sizes):
            raise ValueError(f"counts must have {means.shape[1]} rows, but has {len(sizes)}")
        people = np.atleast_3d(means) * sizes[:, None]
        totals[block] = np.add.reduceat(people[:, order], starts, axis=1)
    with np.errstate(invalid="ignore"):
        totals /= np.bincount(group, sizes)[:, None]
    index = by_category(index, categories.labels) if categories else index
    return pd.DataFrame(totals.reshape(draws.count, -1), columns=index).rename_axis("draw")


def described(means: pd.DataFrame, levels: dict[str, float]) -> pd.DataFrame:
    """The mean, sd and quantiles of each column of `group_means`."""
    return pd.DataFrame(summary.estimates(means.to_numpy().T, levels), index=means.columns)
