"""Reads a file of any format into typed columns. Its first bytes tell the format, not its name."""

import io
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Ints, Table
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.tables.files.compression import first_bytes, unpacked
from psomh.tables.files.conversion import Converter
from psomh.tables.files.delimited import read_delimited
from psomh.tables.files.parquet import names_parquet, parquet_loaders
from psomh.tables.files.sheet import Dialect, Sheet
from psomh.tables.files.typed_formats import TELLING_BYTES, TypedFile, typed_format
from psomh.tables.files.typed_marks import joined_marks
from psomh.tables.files.workbook import WORKBOOK_STARTS, read_workbook
from psomh.tables.summary_rows import find_summary_rows
from psomh.tables.typed_column import Column, Role, concatenated

_KnownLabels = Mapping[str, Collection[str]] | None


@dataclass(frozen=True)
class FileTable:
    """Converted columns, and where each row stands in the file."""

    columns: dict[str, Column]
    lines: Ints
    unit: str
    name: str
    optional: Collection[str] = ()
    """The columns whose gaps leave a row complete."""

    def with_optional(self, names: Collection[str]) -> "FileTable":
        return replace(self, optional=names)

    @property
    def _gaps(self) -> dict[str, NDArray[np.bool_]]:
        return {k: column.missing for k, column in self.columns.items() if k not in self.optional}

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def data(self) -> Table:
        """The columns, or a dummy one if there are none, so that the rows can be counted."""
        return self.columns or {"": np.zeros(len(self))}

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def part(self, rows: slice) -> "FileTable":
        """Some complete rows, without the labels that only others have."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        columns |= {k: c.relabelled(c.used_labels()) for k, c in columns.items() if c.labels}
        return replace(self, columns=columns, lines=self.lines[rows])

    def refuse_gaps(self, remedy: str) -> None:
        for name, missing in self._gaps.items():
            if count := int(missing.sum()):
                more = f" and {count - 1:,} more" * (count > 1)
                where = self.place(int(missing.argmax())) + more
                raise ValueError(f"{self.name}: {name} is missing in {where}. {remedy}")

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Rewrite "row 3" in a model's error, which counts complete rows, as the file's line."""
        try:
            yield
        except (ValueError, TypeError) as error:
            lines = np.delete(self.lines, np.flatnonzero(sum(self._gaps.values())))

            def place(match: re.Match[str]) -> str:
                row = int(match[1])
                return f"{self.unit} {lines[row]} of {self.name}" if row < len(lines) else match[0]

            text = re.sub(r" \(rows are counted without .*\)", "", str(error))
            raise ValueError(re.sub(r"\brow (\d+)", place, text)) from error


def read_table(
    paths: Sequence[str], roles: Mapping[str, Role], dialect: Dialect,
    levels: _KnownLabels = None,
) -> FileTable:  # fmt: skip
    """The columns in `roles`, from one file of any format or from several of Parquet.

    With no path, standard input is read. `levels` are a fitted model's labels.
    """
    name = validate.listing(paths) or "standard input"
    try:
        found = _read(paths, roles, dialect)
        if isinstance(found, Sheet):
            table = _from_sheet(name, found, roles, dialect, levels)
        else:
            table = _from_typed(name, found, roles, dialect, levels)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    marks = found.marks() if isinstance(found, Sheet) else found.marks
    if summary := find_summary_rows(table.columns, marks):
        warn(summary.message(f"{table.place(summary.rows[0])} of {name}"))
    return table


def _from_sheet(
    name: str, sheet: Sheet, roles: Mapping[str, Role], dialect: Dialect, levels: _KnownLabels
) -> FileTable:
    table = FileTable({}, sheet.lines(), sheet.unit, name)
    converter = Converter(dialect, table.place, sheet.usual_mark, sheet.sample, sheet.quotes_na)
    for key, role in roles.items():
        cells = sheet.take_cells(key, role not in ("identifier", "label"), dialect.na or ())
        table.columns[key] = converter.from_cells(key, cells, role, (levels or {}).get(key))
        del cells  # which may hold all of the column's text
    sheet.close()
    if sheet.guessed_encoding:
        _warn_of_guessed_encoding(table, sheet.guessed_encoding, dialect)
    return table


def _from_typed(
    name: str, file: TypedFile, roles: Mapping[str, Role], dialect: Dialect, levels: _KnownLabels
) -> FileTable:
    table = FileTable({}, np.arange(1, file.count + 1), "row", name)
    converter = Converter(dialect, table.place)
    for key, role in roles.items():
        table.columns[key] = converter.from_typed(key, file, role, (levels or {}).get(key))
    return table


def _read(paths: Sequence[str], wanted: Collection[str], dialect: Dialect) -> Sheet | TypedFile:
    if not paths:
        return _read_content(io.BytesIO(sys.stdin.buffer.read()), wanted, dialect)
    if names_parquet(paths):
        loaders = parquet_loaders(paths, wanted)
        if not (parts := [load() for load in loaders]):
            raise ValueError("there are no rows")
        columns = {name: concatenated(name, [part.pop(name) for part in parts]) for name in wanted}
        starts = np.cumsum([0, *(len(loader.rows) for loader in loaders)]).tolist()
        marks = joined_marks(
            (text, start + rows)
            for loader, start in zip(loaders, starts, strict=False)
            for text, rows in loader.search()
        )
        return TypedFile(columns, starts[-1], marks, parquet_text=loaders[0].texts)
    with open(paths[0], "rb") as file:
        return _read_content(file if file.seekable() else io.BytesIO(file.read()), wanted, dialect)


def _read_content(file: BinaryIO, wanted: Collection[str], dialect: Dialect) -> Sheet | TypedFile:
    start = first_bytes(file := unpacked(file), TELLING_BYTES)
    if typed := typed_format(start):
        return typed.read(file, wanted, dialect)
    read = read_workbook if start.startswith(WORKBOOK_STARTS) else read_delimited
    return read(file, wanted, dialect)


def _warn_of_guessed_encoding(table: FileTable, encoding: str, dialect: Dialect) -> None:
    labels = (text for column in table.columns.values() for text in column.labels)
    if example := next((text for text in labels if not text.isascii()), None):
        warn(
            f"the file is not UTF-8, so it was read as {encoding}. If {example!r} is misspelt, "
            f"name the encoding with {dialect.prefix}encoding."
        )
