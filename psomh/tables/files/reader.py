"""The one place where the command reads a user's data."""

import gzip
import os
import re
import sys
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from psomh.tables.files import binary
from psomh.tables.files.conversion import Converter, Role
from psomh.tables.files.delimited import read_delimited
from psomh.tables.files.sheet import Sheet
from psomh.tables.typed_column import read_column

_GZIP, _PARQUET = b"\x1f\x8b", b"PAR1"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Dialect:
    """What the user said of a file. Whatever is None is found from the file itself."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    na: Sequence[str] | None = None

    @classmethod
    def of(cls, arguments: object) -> "Dialect":
        """From the command's flags."""
        return cls(*(getattr(arguments, field.name) for field in fields(cls)))


@dataclass(frozen=True)
class Table:
    """Converted columns, and where each row stands in the file."""

    columns: dict[str, Any]
    lines: Sequence[int]
    unit: str
    name: str

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def data(self) -> dict[str, Any]:
        """For the library, which needs some column to count the rows by."""
        return self.columns or {"": np.zeros(len(self))}

    def part(self, rows: slice) -> "Table":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def refuse_gaps(self, remedy: str) -> None:
        for name, gaps in self._gaps().items():
            if count := int(gaps.sum()):
                more = f" and {count - 1:,} more" * (count > 1)
                where = f"{self.unit} {self.lines[gaps.argmax()]}{more}"
                raise ValueError(f"{self.name}: {name} is missing in {where}. {remedy}")

    @contextmanager
    def locating(self) -> Iterator[None]:
        """The library counts complete rows from 0. Make its errors point into the file."""
        try:
            yield
        except (ValueError, TypeError) as error:
            lines = np.delete(self.lines, np.flatnonzero(sum(self._gaps().values())))

            def place(match: re.Match[str]) -> str:
                row = int(match[1])
                return f"{self.unit} {lines[row]} of {self.name}" if row < len(lines) else match[0]

            text = re.sub(r" \(rows are counted without .*\)", "", str(error))
            raise ValueError(re.sub(r"\brow (\d+)", place, text)) from error

    def _gaps(self) -> dict[str, Any]:
        return {name: read_column(name, column).missing for name, column in self.columns.items()}


def read_table(
    path: str, roles: Mapping[str, Role], dialect: Dialect,
    levels: Mapping[str, Collection[str]] | None = None,
) -> Table:  # fmt: skip
    """The columns in `roles`. `levels` are a fitted model's labels; "-" is standard input."""
    name = "standard input" if path == "-" else path
    try:
        sheet = _read_sheet(path, roles, dialect)
        converter = Converter(sheet, dialect.decimal, dialect.na)
        columns = {
            column: converter.column(column, role, None if levels is None else levels[column])
            for column, role in roles.items()
        }
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    return Table(columns, sheet.lines, sheet.unit, name)


def _read_sheet(path: str, wanted: Collection[str], dialect: Dialect) -> Sheet:
    """A file's first bytes say what it is. Its name may not."""
    if os.path.isdir(path) or _is_parquet_file(path):
        return binary.read_parquet(os.path.abspath(path), wanted)
    content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    if content.startswith(_GZIP):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged: {error}") from None
    if content.startswith(_PARQUET) and b"\0" in content:
        return binary.read_parquet(content, wanted)
    if content.startswith(_WORKBOOKS):
        return binary.read_workbook(content, wanted, dialect.sheet)
    return read_delimited(content, wanted, dialect.encoding, dialect.separator)


def _is_parquet_file(path: str) -> bool:
    """Such a file is read from the disk, so that its other columns take no memory."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        start = file.read(len(_PARQUET) + 1)
    return start == _PARQUET + b"\x15"  # the first field of a page's header
