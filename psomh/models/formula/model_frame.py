"""The part of a table that a model uses, without its missing values."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Ints, Table
from psomh.tables import typed_column
from psomh.tables.typed_column import Column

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

    @classmethod
    def read(
        cls, data: Table, names: Iterable[str], arguments: RowArguments, missing: str = "raise"
    ) -> "ModelFrame":
        given = {name: value for name, value in arguments.items() if value is not None}
        sources = {name: value for name, value in given.items() if isinstance(value, str)}
        columns = typed_column.read_columns(data, dict.fromkeys([*names, *sources.values()]))
        for name, value in given.items():
            if name not in sources and np.ndim(value):
                sources[name] = f"{name}="
                columns[f"{name}="] = typed_column.read_column(name, value)
        total, kept = typed_column.row_count(data, columns), None
        if where := typed_column.describe_missing(columns):
            if missing != "drop":
                raise ValueError(
                    f"values are missing in {where}. Fill them in or drop those rows, as "
                    "missing='drop' does when a model is built."
                )
            kept = np.flatnonzero(~np.any([column.missing for column in columns.values()], axis=0))
            columns = {name: column.take(kept) for name, column in columns.items()}
        count = total if kept is None else len(kept)
        if not count:
            raise ValueError(f"the data are empty{where and f' without the gaps in {where}'}")
        given |= {name: columns[source].numbers(source) for name, source in sources.items()}
        return cls(columns, given, kept, count, total - count)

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
