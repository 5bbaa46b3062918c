"""An adjacency or a covariance in a file: a table in any format, or a GeoDa or INLA graph."""

import io
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from psomh._typing import Floats
from psomh.tables.files.compression import first_bytes, unpacked
from psomh.tables.files.delimited import every_row
from psomh.tables.files.number_formats import code_value, is_number, parse, proven_marks
from psomh.tables.files.sheet import SAMPLE_ROWS, Cell, Dialect, Row, tidy
from psomh.tables.files.typed_formats import TELLING_BYTES, typed_format
from psomh.tables.files.workbook import WORKBOOK_STARTS, rows_by_sheet
from psomh.tables.in_memory import read_column
from psomh.tables.level_tables import LevelTable, Pairs, Square, is_counting
from psomh.tables.level_values import TRUTH, label
from psomh.tables.typed_column import Column

_GRAPH_HEADER = re.compile(r"(\d+)|0 (\d+) \S*[^\d\s.].* \S+", re.ASCII)
"""The number of areas, alone or with the names of a map and of its column of codes."""
_GAPS = ("", "NA")


@dataclass(frozen=True)
class MatrixFile:
    """A path, with what the user said of its text."""

    path: str
    dialect: Dialect = Dialect(prefix="the command's --")

    def __fspath__(self) -> str:
        return self.path

    def read(self, known: Collection[str]) -> Square | Pairs:
        """`known` are the labels that the data have. They tell a header from a first pair."""
        with open(os.path.expanduser(self.path), "rb") as file:
            content = unpacked(file if file.seekable() else io.BytesIO(file.read()))
            if typed := typed_format(first_bytes(content, TELLING_BYTES)):
                return LevelTable.of_frame(
                    typed.contents(content, self.dialect).table, known
                ).read()
            rows, separator = self._rows(content)
        if not rows:
            raise ValueError("the file is empty")
        spellings = {str(tidy(text)): text for text in known}
        if separator and (header := _GRAPH_HEADER.fullmatch(" ".join(_words(rows[0])))):
            try:
                return _graph(int(header[1] or header[2]), rows[1:], spellings)
            except ValueError:
                if separator == " ":  # or else the number was an island, before a list of pairs
                    raise
        return _table(rows, "," if separator == ";" else ".", spellings).read()

    def _rows(self, file: BinaryIO) -> tuple[list[Row], str | None]:
        if not first_bytes(file, TELLING_BYTES).startswith(WORKBOOK_STARTS):
            return every_row(file, self.dialect)
        if len(sheets := rows_by_sheet(file, self.dialect)) > 1:
            listed = ", ".join(map(repr, sheets))
            raise ValueError(f"it has the sheets {listed}: save the one that is meant by itself")
        return next(iter(sheets.values()), []), None


def _label(cell: Cell, spellings: dict[str, str]) -> str | None:
    """As the data's column is read: 007 stays as it is, and 1.0 is 1."""
    if (text := tidy(cell)) in spellings:
        return spellings[str(text)]
    return None if text in _GAPS else label(code_value(text))


@dataclass(frozen=True)
class _CellTable(LevelTable):
    """Its columns hold cells, which become labels or numbers as they are needed."""

    spellings: dict[str, str]
    usual_mark: str

    def labels(self, j: int) -> Column:
        return read_column("", [_label(cell, self.spellings) for cell in self.columns[j]]).coded()

    def numbers(self, start: int) -> Floats:
        cells = np.column_stack(self.columns[start:])
        try:
            return cells.astype(np.float64)
        except ValueError:
            tidied = {cell: tidy(cell) for cell in cells.flat}
        marks = proven_marks(tidied.values())
        mark = marks.pop() if len(marks) == 1 else self.usual_mark
        meanings = {
            cell: TRUTH.get(str(text).casefold(), parse(text, mark))
            for cell, text in tidied.items()
        }
        return np.array([meanings[cell] for cell in cells.flat], np.float64).reshape(cells.shape)


def _table(rows: list[Row], usual_mark: str, spellings: dict[str, str]) -> LevelTable:
    """With or without a header, and without any titles."""
    lines = [_trimmed(cells) for _, cells in rows]
    seen = {_label(cell, spellings) for cells in lines[1:] for cell in cells[:2]}

    def is_heading(cells: Sequence[Cell]) -> bool:
        """pandas calls columns 0 and 1, which is a pair only if there is a level 0."""
        names = [_label(cell, spellings) for cell in cells[:2]]
        names = names[:1] if names == ["0", "1"] else names
        return names[0] is None or not any(
            name in spellings.values() or name in seen for name in names
        )

    while len(lines) > 1 and len(lines[0]) == 1 and is_heading(lines[0]):
        del lines[0], rows[0]
        seen = {_label(cell, spellings) for cells in lines[1:] for cell in cells[:2]}
    width = max(map(len, lines))
    if 1 < len(lines[0]) == width - 1 and (width > 3 or is_heading(lines[0])):
        lines[0] = ["", *lines[0]]  # R's write.table has no name for the row names
    if width > 4:
        _require_even(rows, lines)
    grid = np.array([[*cells, *[""] * (max(width, 2) - len(cells))] for cells in lines], object)
    grid = grid[:, next(j for j in range(width) if any(tidy(c) != "" for c in grid[:, j])) :]
    header = [_label(cell, spellings) or "" for cell in grid[0]]
    bare = _CellTable(None, list(grid.T), set(spellings.values()), spellings, usual_mark)
    headed = replace(bare, header=header, columns=list(grid[1:].T))
    numeric_corner = len(grid) == grid.shape[1] and is_number(tidy(grid[0, 0]))
    if not numeric_corner and headed.is_square():
        return headed
    if bare.is_square() or not is_heading(grid[0].tolist()):
        return bare
    if len(grid) == 1:
        raise ValueError("there are no rows below the header")
    return headed


def _trimmed(cells: Sequence[Cell]) -> Sequence[Cell]:
    end = len(cells)
    while tidy(cells[end - 1]) == "":
        end -= 1
    return cells[:end]


def _require_even(rows: list[Row], lines: list[Sequence[Cell]]) -> None:
    usual = int(np.bincount([len(cells) for cells in lines[:SAMPLE_ROWS]]).argmax())
    for (line, _), cells in zip(rows, lines, strict=True):
        if len(cells) != usual:
            raise ValueError(
                f"line {line} has {len(cells)} field(s), where others have {usual}. A matrix needs "
                "both of its triangles, and no notes."
            )


def _words(row: Row) -> list[str]:
    return " ".join(map(str, row[1])).split()


def _graph(count: int, rows: list[Row], spellings: dict[str, str]) -> Pairs:
    """Each area's code, its number of neighbours, and their codes. Lines may break anywhere."""
    words = [(row[0], word) for row in rows for word in _words(row)]
    areas: list[str | None] = []
    pairs: list[tuple[str | None, str | None]] = []
    at, stated = 0, f"its first line states a graph of {count:,} areas"
    while len(areas) < count and at + 1 < len(words):
        line, size = words[at + 1]
        if not (size.isascii() and size.isdigit()):
            raise ValueError(f"{stated}, but line {line} has {size!r} for a number of neighbours")
        areas.append(_label(words[at][1], spellings))
        start, at = at + 2, at + 2 + int(size)
        pairs += [(areas[-1], _label(word, spellings)) for _, word in [(0, ""), *words[start:at]]]
    if len(set(areas)) < count or at != len(words) or not count:
        raise ValueError(f"{stated}, but its lists of neighbours do not add up to that")
    first, second = (read_column("", each).coded() for each in zip(*pairs, strict=True))
    return Pairs(first, second, directed=True, numbered=is_counting(_in_order(areas)))


def _in_order(areas: list[str | None]) -> list[str]:
    return sorted(map(str, areas), key=lambda text: (len(text), text))
