"""Rows of cells, from a text file or a spreadsheet, become named columns."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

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


@dataclass
class Sheet:
    """The wanted columns of a file, not yet converted."""

    columns: Mapping[str, Sequence[Cell]]
    """Lists of cells, or Arrow arrays that have a type of their own."""
    lines: Sequence[int]
    unit: str = "line"
    """What messages call the numbers in `lines`: "line" or "row"."""
    usual_mark: str = "."
    """The decimal mark that goes with this kind of file."""
    sample: list[Sequence[Cell]] = field(default_factory=list)
    """The first cells of every column, wanted or not."""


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


def from_rows(rows: Iterable[Row], wanted: Collection[str], unit: str) -> Sheet:
    """Find the header, and keep the wanted columns of the rows below it."""
    rows = without_empty(rows)
    if not (sample := list(islice(rows, SAMPLE_ROWS))):
        raise ValueError("the file is empty")
    start = find_header(sample, wanted).position
    header, body = sample[start][1], sample[start + 1 :]
    places = positions(names_of(header), wanted)
    if not body:
        raise ValueError("there are no rows below the header")
    lines: list[int] = []
    columns: dict[str, list[Cell]] = {name: [] for name in places}
    for line, cells in chain(body, rows):
        if len(cells) != len(header):
            _check_width(f"{unit} {line}", cells, header, usual=len(body[0][1]))
        if cells != header:  # files that were joined end to end repeat the header
            lines.append(line)
            for name, place in places.items():
                columns[name].append(cells[place])
    _refuse_total((line, cells), body, unit)
    first_cells = zip(*(cells for _, cells in body), strict=False)
    return Sheet(columns, lines, unit, sample=list(first_cells))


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


def _refuse_total(last: Row, body: Sequence[Row], unit: str) -> None:
    """A row of totals would pass for an observation. A word that other rows use is a label."""
    line, cells = last
    words = {text for text in names_of(cells) if _TOTAL.fullmatch(text)}
    if words:
        words -= {text for other, row in body if other != line for text in names_of(row)}
    if words and len(body) > 1:
        raise ValueError(
            f"{unit} {line}, the last, says {min(words)!r} and looks like a summary of the "
            "others. Remove it, or move it up if it is an observation."
        )
