"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5 and 1 234,5."""

import re
from collections.abc import Collection, Iterable

from psomh.tables.files.sheet import Cell


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    """Numbers with this decimal mark: plain, or grouped as in 1,234,567 or India's 12,34,567."""
    mark, grouping = re.escape(mark), f"[{other} '\u2019]"
    grouped = rf"[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+|[1-9]\d?(?:{grouping}\d\d)+{grouping}\d{{3}}"
    plain = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+\u2212\u2013]?(?:{plain}|(?:{grouped})(?:{mark}\d*)?)", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SIGNS_AND_GAPS: dict[str, str | None] = {"\u2212": "-", "\u2013": "-"} | dict.fromkeys(" '\u2019")
_PLAIN = {
    ".": str.maketrans(_SIGNS_AND_GAPS | {",": None}),
    ",": str.maketrans(_SIGNS_AND_GAPS | {".": None, ",": "."}),
}


def parse(cell: Cell, mark: str) -> float | None:
    """The number that a cell spells with this decimal mark, if any."""
    if not isinstance(cell, str):
        return cell
    return float(cell.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either mark."""
    return any(parse(cell, mark) is not None for mark in _PATTERNS)


def proven_marks(cells: Iterable[Cell]) -> set[str]:
    """The marks that some cell needs. 1,5 needs the comma, but 1,500 could do with either."""
    texts = (cell for cell in cells if isinstance(cell, str) and not cell.isdigit())
    fitting = ([mark for mark in _PATTERNS if _PATTERNS[mark].fullmatch(text)] for text in texts)
    return {marks[0] for marks in fitting if len(marks) == 1}


def look_grouped(cells: Collection[Cell]) -> bool:
    """Whether cells like 3 and 1.200 occur together. Decimals would be 3.000, or else 1.2."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    padded = any(text.endswith("0") and ambiguous([text]) for text in texts)
    return padded and any(map(str.isdigit, texts))


def ambiguous(cells: Collection[Cell]) -> str | None:
    """The first cell whose value depends on the mark."""
    texts = (cell for cell in cells if isinstance(cell, str) and not cell.isdigit())
    return next((text for text in texts if parse(text, ".") != parse(text, ",")), None)
