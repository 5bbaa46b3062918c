"""Tables that relate levels to each other: square ones, and lists of pairs with or without values.

Errors leave it to the caller to name the table.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from psomh._typing import Floats, Ints, Table
from psomh.runtime import validate
from psomh.tables.in_memory import read_column
from psomh.tables.level_values import label
from psomh.tables.typed_column import Column

_MADE_UP = re.compile(r"^(V|X|column_|\.\.\.)")
"""What R and Polars put before a column's number, for want of a name."""
_NAMELESS = ("", "Unnamed: 0", "...1")
"""What a column of row names is called, in a file and once pandas or readr has read that."""


class Square(NamedTuple):
    labels: list[str] | None
    values: Any
    """An array or a sparse matrix."""
    numbered: bool = False
    """Whether the labels count from 0 or 1, and so may only be the places of other labels."""


class Pairs(NamedTuple):
    """A level that is only named has a missing `second`."""

    first: Column
    second: Column
    values: Floats | None = None
    directed: bool = False
    """Whether each pair must be there both ways round."""
    numbered: bool = False
    """As for `Square`."""


@dataclass(frozen=True)
class LevelTable:
    """`known` are the labels that the data have, by which a small matrix is told from a list."""

    header: list[str] | None
    columns: Sequence[Any]
    known: Collection[str]

    @classmethod
    def of_frame(cls, frame: Table, known: Collection[str]) -> "LevelTable":
        """From pandas, Polars or Arrow. An index of pandas counts only in a square table."""
        if hasattr(frame, "column_names") and frame.schema.pandas_metadata:
            frame = frame.to_pandas()
        if not hasattr(frame, "iloc"):
            names = list(getattr(frame, "column_names", frame.columns))
            return cls(names, [frame[name] for name in names], known)
        counted = type(frame.columns).__name__ == "RangeIndex"
        header = None if counted else [_joined(name) for name in frame.columns]
        table = cls(header, [column for _, column in frame.items()], known)
        if frame.shape[0] != frame.shape[1] or type(frame.index).__name__ == "RangeIndex":
            return table
        index = np.array([_joined(name) for name in frame.index], object)
        indexed = cls(header and ["", *header], [index, *table.columns], known)
        return indexed if indexed.is_square() else table

    def labels(self, j: int) -> Column:
        return read_column(f"column {j + 1}", self.columns[j]).coded()

    def numbers(self, start: int) -> Floats:
        """The columns from `start` on, with NaN for whatever is not a number."""
        columns = [read_column("a column", each) for each in self.columns[start:]]
        gaps = np.full(len(columns[0]), np.nan)
        return np.column_stack(
            [
                np.where(c.missing, gaps, c.numbers("")) if c.kind == "numbers" else gaps
                for c in columns
            ]
        )

    def cell(self, i: int, j: int) -> str:
        column = self.labels(j)
        return "" if column.missing[i] else column.labels[column.values[i]]

    @property
    def _extra(self) -> int:
        """The columns that a square table would lack. One is that of the labels."""
        return len(self.columns) - len(self.columns[0])

    def _without_row_names(self) -> Self:
        if self.header and len(self.header) > 2 and self.header[0] in _NAMELESS:
            return replace(self, header=self.header[1:], columns=self.columns[1:])
        return self

    def _row_labels(self) -> list[str]:
        column = self.labels(0)
        if column.missing.any():
            raise ValueError("a label is missing from its first column")
        return [column.labels[code] for code in column.values]

    def is_square(self) -> bool:
        """A list can have the shape of a small matrix, which must then show that it is one."""
        if self._extra not in (0, 1) or len(self.columns[0]) < 2:
            return False
        if len(self._without_row_names().columns) > 3:
            return True
        values, names = self.numbers(self._extra), (self.header or [])[self._extra :]
        if np.isnan(values).any():
            return False
        named = {*self.known, *self.labels(0).labels} if self._extra else self.known
        worded = any(name in named for name in names if not name.isdigit())
        return worded or (len(values) > 2 and np.array_equal(values, values.T))

    def read(self) -> Square | Pairs:
        return self._square() if self.is_square() else self.listed()

    def listed(self) -> Pairs:
        table = self._without_row_names()
        if len(table.columns) not in (2, 3):
            raise ValueError(
                f"it has {len(self.columns[0]):,} row(s) of {len(self.columns):,} column(s). "
                "It must be a square matrix, or two columns of labels and perhaps one of values."
            )
        first, second = table.labels(0), table.labels(1)
        if first.missing.any():
            raise ValueError("a label is missing from its first column")
        if len(table.columns) == 2:
            return Pairs(first, second)
        values = table.numbers(2)[:, 0]
        if (bad := ~np.isfinite(values) & ~second.missing).any():
            one, other, value = (table.cell(int(bad.argmax()), j) for j in range(3))
            raise ValueError(
                f"its third column must hold numbers, but has {value!r} for {one!r} and {other!r}"
            )
        return Pairs(first, second, values)

    def _matrix_labels(self) -> tuple[list[str] | None, Ints | slice]:
        """Those of its rows, and the column of each."""
        rows, order = self._row_labels() if self._extra else None, slice(None)
        columns = self.header and self.header[self._extra :]
        if not (rows and columns):
            return rows or (None if not columns or self._made_up(columns) else columns), order
        if (places := _places(rows, columns)).min() >= 0:
            return rows, places
        if is_counting(rows):
            return None if self._made_up(columns) else columns, order
        if self._made_up(columns) or is_counting(columns):
            return rows, order
        raise ValueError(
            "it must have the same labels for its rows and its columns, but no column is called "
            f"{rows[places.argmin()]!r}"
        )

    def _square(self) -> Square:
        values, (labels, order) = self.numbers(self._extra), self._matrix_labels()
        if not np.isfinite(values).all():
            i, j = np.argwhere(~np.isfinite(values))[0].tolist()
            row = repr(labels[i]) if labels else f"number {i + 1}"
            raise ValueError(
                f"it must hold only numbers, but has {self.cell(i, j + self._extra)!r} in column "
                f"{j + self._extra + 1} of the row {row}"
            )
        if labels:
            validate.label_list("its labels", labels, len(labels))
        return Square(labels, values[:, order], bool(labels and is_counting(labels)))

    def _made_up(self, names: list[str]) -> bool:
        counting = is_counting([_MADE_UP.sub("", name) for name in names])
        return counting and not names[0].isdigit() and names[0] not in self.known


def is_counting(names: list[str]) -> bool:
    return any(names == [str(start + i) for i in range(len(names))] for start in (0, 1))


def _joined(name: object) -> str:
    return ":".join(map(label, name)) if isinstance(name, tuple) else label(name)


def _places(rows: list[str], columns: list[str]) -> Ints:
    """Each row's column, or -1. R's read.csv makes X01 of 01, and pandas makes 1 of it."""
    found = {name: j for j, name in enumerate(columns)}
    if any(name not in found for name in rows):
        found = {_plain(name): j for j, name in enumerate(columns)}
        rows = [_plain(name) for name in rows]
    return np.array([found.get(name, -1) if len(found) == len(rows) else -1 for name in rows])


def _plain(name: str) -> str:
    return re.sub(r"^X?0*(?=\d)", "", re.sub(r"\W", ".", name))
