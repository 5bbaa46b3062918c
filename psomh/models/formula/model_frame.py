"""The part of a table that a model uses, without its missing values."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Ints, Table
from psomh.tables import in_memory
from psomh.tables.row_alignment import Indexes, indexes_of, warn_if_misaligned
from psomh.tables.typed_column import Column, describe_missing

RowArguments = Mapping[str, ArrayLike | None]
"""The offset, trials and weights, each a column's name, an array, a number or None."""


@dataclass(frozen=True)
class ModelFrame:
    """The columns that are needed, in the rows that are complete."""

    columns: dict[str, Column]
    arguments: dict[str, ArrayLike]
    """The offset, trials and weights that were given, as numbers."""
    kept: Ints | None
    """The positions of these rows in the table, or None if they are all of it."""
    count: int
    dropped: int
    index: Indexes
    """The pandas index of the rows, if any, for whatever else goes with them."""

    @classmethod
    def read(
        cls,
        data: Table,
        names: Iterable[str],
        arguments: RowArguments,
        missing: str = "raise",
        optional: Collection[str] = (),
    ) -> "ModelFrame":
        """The columns `names`, of which those that are `optional` may have gaps."""
        given = {name: value for name, value in arguments.items() if value is not None}
        sources = {name: value for name, value in given.items() if isinstance(value, str)}
        columns = in_memory.read_columns(data, dict.fromkeys([*names, *sources.values()]))
        series = {"the data": data}
        if isinstance(data, Mapping):
            series = {repr(key): data[key] for key in data if str(key) in columns}
        index = warn_if_misaligned(indexes_of(series | given))
        for name, value in given.items():
            if name not in sources and np.ndim(value):
                sources[name] = f"{name}="
                columns[f"{name}="] = in_memory.read_column(name, value)
        total, kept = in_memory.row_count(data, columns), None
        needed = {name: column for name, column in columns.items() if name not in optional}
        if where := describe_missing(needed):
            if missing != "drop":
                raise ValueError(
                    f"values are missing in {where}. Fill them in, as psomh.impute does, or drop "
                    "those rows, as missing='drop' does when a model is built."
                )
            kept = np.flatnonzero(~np.any([column.missing for column in needed.values()], axis=0))
            columns = {name: column.take(kept) for name, column in columns.items()}
        count = total if kept is None else len(kept)
        if not count:
            raise ValueError(f"the data are empty{where and f' without the gaps in {where}'}")
        given |= {name: columns[source].numbers(source) for name, source in sources.items()}
        return cls(columns, given, kept, count, total - count, index)

    @contextmanager
    def numbering(self) -> Iterator[None]:
        """Add to an error that its row number leaves out the dropped rows."""
        try:
            yield
        except ValueError as error:
            if self.dropped and "row " in str(error):
                error.args = (f"{error} (rows are counted without the {self.dropped} dropped)",)
            raise


def dropped_message(dropped: int, kept: int) -> str:
    return f"dropped {dropped:,} of {kept + dropped:,} rows for missing values"
