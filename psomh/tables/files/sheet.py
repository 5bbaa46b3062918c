"""Rows of cells, from a text file or a spreadsheet, become named columns."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Ints
from psomh.tables.summary_rows import Marks, find_summary_word
from psomh.tables.typed_column import column_hint

Cell = str | float
"""Only a spreadsheet's cells are numbers already."""
Row = tuple[int, Sequence[Cell]]
"""A line's number, from 1, and its cells."""

SAMPLE_ROWS = 500
"""The header, separator and decimal mark are found from this many rows, to bound the cost."""
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|mean|average)( .*)?:?", re.IGNORECASE
)
"""In the last row alone, these are refused. `summary_rows.py` warns of others."""


@dataclass(frozen=True)
class Dialect:
    """What the user said of a file. Whatever is None is found from the file itself."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    na: Sequence[str] | None = None
    """The spellings of a missing value, in place of the usual ones."""
    prefix: str = ""
    """Put before a field's name when a message asks the user to set it."""
    keeps_text: bool = False
    """Whether digits that Parquet stores as text are labels, as they are in other typed files."""


class CodedCells(NamedTuple):
    """A column's distinct cells in order of appearance, and which of them each row has."""

    distinct: Sequence[Cell]
    codes: Ints
    alike: NDArray[np.bool_] | None = None
    """The rows whose code is only that of a number which is written in the same way."""
    convert_alike: Callable[[str], Floats] | None = None
    """Their own numbers, given the decimal mark."""


def tidy(cell: Cell) -> Cell:
    """The cell without invisible characters or extra spaces, and with its accents composed."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    return " ".join(cell.split())


def without_empty(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(tidy(cell) != "" for cell in row[1]))


def names_of(cells: Sequence[Cell]) -> list[str]:
    """The cells of a row, read as the names of columns."""
    return [str(tidy(cell)) if isinstance(cell, str) else f"{cell:g}" for cell in cells]


class Header(NamedTuple):
    position: int
    matches: int
    """How many of the wanted columns it names."""


def find_header(sample: Sequence[Row], wanted: Collection[str]) -> Header:
    """The first row that names the most wanted columns, since a title may come before it."""
    keys = {str(tidy(name)).casefold() for name in wanted}
    rows = [[name.casefold() for name in names_of(cells) if name] for _, cells in sample]
    widest = max(map(len, rows))
    # Ties go to a row that is over half full: a title has few cells, and a header few blanks.
    ranks = [(len(keys.intersection(row)), len(row) > widest / 2) for row in rows]
    best = max(ranks)
    return Header(ranks.index(best), best[0])


def positions(header: Sequence[str], wanted: Iterable[str]) -> dict[str, int]:
    """Where each wanted column is."""
    found = {}
    for name in wanted:
        key = str(tidy(name))
        if (count := header.count(key)) > 1:
            raise ValueError(f"{count} columns are named {name!r}")
        if not count:
            known = [text for text in header if text]
            hint = column_hint(key, known)
            shown = ", ".join(repr(text[:40]) for text in known[:20]) + ", ..." * (len(known) > 20)
            raise ValueError(f"there is no column {name!r}.{hint} The columns are {shown}.")
        found[name] = header.index(key)
    return found


def stored_names(names: Sequence[str], wanted: Iterable[str]) -> dict[str, str]:
    """What a file with typed columns calls each wanted one. It may have stray spaces too."""
    header = names_of(names)
    return {
        name: name if names.count(name) == 1 else names[positions(header, [name])[name]]
        for name in wanted
    }


class Sheet:
    """The wanted columns of the rows below a header, not yet converted.

    Args:
        rows: The first rows that are not empty. The header is among them.
        wanted: The names of the columns to keep.
        unit: What messages call the rows' numbers: "line" or "row".
    """

    usual_mark = "."
    """The decimal mark that goes with this kind of file."""
    guessed_encoding: str | None = None
    quotes_na = False
    """Whether the file has "NA" in quotes, which is how R writes that label and not a gap."""

    def __init__(self, rows: Iterator[Row], wanted: Collection[str], unit: str) -> None:
        if not (sample := list(islice(rows, SAMPLE_ROWS))):
            raise ValueError("the file is empty")
        start = find_header(sample, wanted).position
        self._header, body = sample[start][1], sample[start + 1 :]
        self._places = positions(names_of(self._header), wanted)
        if not body:
            raise ValueError("there are no rows below the header")
        self.unit, self._width = unit, len(body[0][1])
        self.sample = list(zip_longest(*(cells for _, cells in body), fillvalue=""))
        """The first cells of every column, wanted or not."""
        self._pieces: dict[str, list[Sequence[Cell]]] = {name: [] for name in wanted}
        self._lines: list[Ints] = []
        self._marks: dict[str, list[int]] = {}
        self.add_rows(chain(body, rows))

    def __len__(self) -> int:
        return sum(map(len, self._lines))

    def lines(self) -> Ints:
        return np.concatenate(self._lines)

    def marks(self) -> Marks:
        return {text: np.unique(rows) for text, rows in self._marks.items()}

    def add_rows(self, rows: Iterable[Row]) -> None:
        """Keep the wanted cells of some more rows."""
        header, before = self._header, len(self)
        lines: list[int] = []
        kept = []
        for line, cells in rows:
            # Files that were joined end to end repeat the header.
            if cells == header or (header[0] == "" and cells == header[1:]):
                continue
            if len(cells) != len(header):
                _check_width(f"{self.unit} {line}", cells, header, usual=self._width)
            if find_summary_word("\n".join(map(str, cells))):
                for cell in filter(find_summary_word, map(str, cells)):
                    self._mark(cell, [before + len(lines)])
            lines.append(line)
            kept.append(cells)
        columns = {name: [cells[place] for cells in kept] for name, place in self._places.items()}
        self._append(np.array(lines, int), {k: self._packed(v) for k, v in columns.items()})

    def add_regular_lines(self, text: str, separator: str, first_line: int) -> int:
        """Keep the wanted cells of these lines in bulk, if possible. Returns the lines kept."""
        return 0

    def take_cells(self, name: str, numeric: bool, na: Collection[str]) -> CodedCells:
        """Hand over a column. If it may be `numeric`, numbers not among `na` may share codes."""
        index: dict[Cell, int] = {}
        cells = chain.from_iterable(self._pieces.pop(name))
        codes = np.fromiter((index.setdefault(cell, len(index)) for cell in cells), np.intp)
        return CodedCells(list(index), codes)

    def close(self) -> None:
        """Give back memory, once the columns have been taken."""

    def refuse_last_total(self) -> None:
        """A word that other rows use is a label."""
        last = len(self) - 1
        words = [text for text, rows in self._marks.items() if min(rows) == last]
        if last > 0 and (words := list(filter(_TOTAL.fullmatch, words))):
            raise ValueError(
                f"{self.unit} {self.lines()[-1]}, the last, says {min(words)!r} and looks like a "
                "summary of the others. Remove it, or move it up if it is an observation."
            )

    def _packed(self, cells: list[Cell]) -> Sequence[Cell]:
        return cells

    def _mark(self, cell: str, rows: list[int]) -> None:
        self._marks.setdefault(str(tidy(cell)), []).extend(rows)

    def _append(self, lines: Ints, columns: Mapping[str, Sequence[Cell]]) -> None:
        self._lines.append(lines)
        for name, cells in columns.items():
            self._pieces[name].append(cells)


def _check_width(where: str, cells: Sequence[Cell], header: Sequence[Cell], usual: int) -> None:
    """Widths may differ only by blank cells at the end, and only if all the rows agree."""
    shorter, longer = sorted((cells, header), key=len)
    if len(cells) != usual or any(names_of(longer[len(shorter) :])):
        cause = "a value holds the separator and needs quotes"
        if len(cells) < len(header):
            cause = "it is cut short, or it is a note that should be removed"
        raise ValueError(
            f"{where} has {len(cells)} field(s), but the header has {len(header)}. Perhaps {cause}."
        )
