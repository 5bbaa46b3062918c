"""Reads the columns of a text file, an Excel workbook or Parquet."""

import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Table
from psomh.runtime import validate
from psomh.runtime.extras import optional
from psomh.tables.files import sheet
from psomh.tables.files.conversion import Converter, Role
from psomh.tables.files.delimited import read_delimited
from psomh.tables.files.sheet import Cell, Dialect, Row, Sheet
from psomh.tables.typed_column import label, read_column

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

# The bytes that each format starts with. Workbooks are .xlsx or .xls.
_GZIP, _PARQUET = b"\x1f\x8b", b"PAR1"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class FileTable:
    """Converted columns, and where each row stands in the file."""

    columns: Table
    lines: Sequence[int]
    unit: str
    name: str

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def data(self) -> Table:
        """The columns, or a dummy one if there are none, so that the rows can be counted."""
        return self.columns or {"": np.zeros(len(self))}

    def part(self, rows: slice) -> "FileTable":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def refuse_gaps(self, remedy: str) -> None:
        for name, gaps in self._gaps().items():
            if count := int(gaps.sum()):
                more = f" and {count - 1:,} more" * (count > 1)
                where = f"{self.unit} {self.lines[int(gaps.argmax())]}{more}"
                raise ValueError(f"{self.name}: {name} is missing in {where}. {remedy}")

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Rewrite "row 3" in a model's error, which counts complete rows, as the file's line."""
        try:
            yield
        except (ValueError, TypeError) as error:
            lines = np.delete(self.lines, np.flatnonzero(sum(self._gaps().values())))

            def place(match: re.Match[str]) -> str:
                row = int(match[1])
                return f"{self.unit} {lines[row]} of {self.name}" if row < len(lines) else match[0]

            text = re.sub(r" \(rows are counted without .*\)", "", str(error))
            raise ValueError(re.sub(r"\brow (\d+)", place, text)) from error

    def _gaps(self) -> dict[str, NDArray[np.bool_]]:
        return {name: read_column(name, column).missing for name, column in self.columns.items()}


def read_table(
    path: str, roles: Mapping[str, Role], dialect: Dialect,
    levels: Mapping[str, Collection[str]] | None = None,
) -> FileTable:  # fmt: skip
    """The columns in `roles`. `levels` are a fitted model's labels; "-" is standard input."""
    name = "standard input" if path == "-" else path
    try:
        cells = _read_sheet(path, roles, dialect)
        converter = Converter(cells, dialect)
        columns = {
            column: converter.column(column, role, None if levels is None else levels[column])
            for column, role in roles.items()
        }
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    return FileTable(columns, cells.lines, cells.unit, name)


def _read_sheet(path: str, wanted: Collection[str], dialect: Dialect) -> Sheet:
    """The format is told from the first bytes, since a file's name may mislead."""
    if os.path.isdir(path) or _is_parquet_file(path):
        return _read_parquet(os.path.abspath(path), wanted)
    content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    if content.startswith(_GZIP):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged: {error}") from None
    if content.startswith(_PARQUET) and b"\0" in content:
        return _read_parquet(content, wanted)
    if content.startswith(_WORKBOOKS):
        return _read_workbook(content, wanted, dialect)
    return read_delimited(content, wanted, dialect)


def _is_parquet_file(path: str) -> bool:
    """Such a file is read from the disk, so that its other columns take no memory."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        # Text could start with PAR1 too, but not with the byte that opens a page's header.
        return file.read(len(_PARQUET) + 1) == _PARQUET + b"\x15"


def _read_parquet(source: str | bytes, wanted: Collection[str]) -> Sheet:
    """A file's path or content, or a folder. Columns of text are tidied like a CSV file's."""
    arrow, parquet = optional("pyarrow", "files"), optional("pyarrow.parquet", "files")
    try:
        files = parquet.ParquetDataset(
            arrow.BufferReader(source) if isinstance(source, bytes) else source
        )
        names = files.schema.names
        places = sheet.positions(sheet.names_of(names), wanted)
        table = files.read([names[place] for place in places.values()])
    except arrow.ArrowException as error:
        raise ValueError(f"this is not Parquet that can be read: {error}") from None
    columns = {name: table[names[place]] for name, place in places.items()}
    for name, column in columns.items():
        if column.type in (arrow.string(), arrow.large_string(), arrow.string_view()):
            columns[name] = [text or "" for text in column.to_pylist()]
    return Sheet(columns, range(1, table.num_rows + 1), "row")


def _read_workbook(content: bytes, wanted: Collection[str], dialect: Dialect) -> Sheet:
    """The sheet that `dialect` names, or else the only one that has the wanted columns."""
    calamine, option = optional("python_calamine", "files"), f"{dialect.prefix}sheet"
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        names = [validate.choice(option, dialect.sheet, names)] if dialect.sheet else names
        sheets = {name: _worksheet_rows(book.get_sheet_by_name(name)) for name in names}
    except calamine.CalamineError as error:
        raise ValueError(f"this is not a workbook that can be read: {error}") from None
    matches = {
        name: sheet.find_header(rows[: sheet.SAMPLE_ROWS], wanted).matches
        for name, rows in sheets.items()
        if rows
    }
    best = [name for name, count in matches.items() if count == max(matches.values())]
    if len(best) > 1 and matches[best[0]] == len(wanted):
        listed = ", ".join(map(repr, best))
        raise ValueError(f"the sheets {listed} all have the columns: choose one with {option}")
    return sheet.from_rows(sheets[best[0]] if best else [], wanted, "row")


def _worksheet_rows(worksheet: "CalamineSheet") -> list[Row]:
    rows = worksheet.to_python(skip_empty_area=False) if worksheet.height else []
    return list(sheet.without_empty(enumerate(([*map(_cell, row)] for row in rows), start=1)))


def _cell(value: object) -> Cell:
    return float(value) if type(value) in (int, float) else label(value)  # type: ignore[arg-type]
