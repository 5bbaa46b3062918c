"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5 and 1 234,5."""

import re
from collections.abc import Collection, Iterable
from decimal import Decimal

from psomh.tables.files.sheet import Cell
from psomh.tables.level_values import exact_number

# The bounds on length keep arithmetic on it cheap.
_PLAIN_CODE = re.compile(r"-?(0|[1-9]\d{0,99})([.,]\d{1,400})?(e[-+]\d{1,3})?", re.ASCII)


def grouping_marks(mark: str) -> str:
    """What may stand between groups of digits, in numbers with this decimal mark."""
    return ".,".replace(mark, "") + " '\u2019"


def _pattern(mark: str) -> re.Pattern[str]:
    """Numbers with this decimal mark: plain, or grouped as in 1,234,567 or India's 12,34,567."""
    mark, grouping = re.escape(mark), f"[{grouping_marks(mark)}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+|[1-9]\d?(?:{grouping}\d\d)+{grouping}\d{{3}}"
    plain = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+\u2212\u2013]?(?:{plain}|(?:{grouped})(?:{mark}\d*)?)", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_SIGNS_AND_GAPS: dict[str, str | None] = {"\u2212": "-", "\u2013": "-"} | dict.fromkeys(" '\u2019")
_PLAIN = {
    ".": str.maketrans(_SIGNS_AND_GAPS | {",": None}),
    ",": str.maketrans(_SIGNS_AND_GAPS | {".": None, ",": "."}),
}
_FULL_WIDTH = str.maketrans({chr(ord(sign) + 0xFEE0): sign for sign in "0123456789+-.,"})
"""The digits and signs that Chinese and Japanese keyboards type."""


def _narrow(text: str) -> str:
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def parse(cell: Cell, mark: str) -> float | None:
    """The number that a cell spells with this decimal mark, if any."""
    if not isinstance(cell, str):
        return cell
    cell = _narrow(cell)
    return float(cell.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either mark."""
    return any(parse(cell, mark) is not None for mark in _PATTERNS)


def proven_marks(cells: Iterable[Cell]) -> set[str]:
    """The marks that some cell needs. 1,5 needs the comma, but 1,500 could do with either."""
    texts = (_narrow(cell) for cell in cells if isinstance(cell, str) and not cell.isdigit())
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


def code_value(cell: Cell) -> Cell | int | Decimal:
    """A code as a number, with all its digits, if it is plainly one. 007 stays text."""
    if not isinstance(cell, str) or not _PLAIN_CODE.fullmatch(cell):
        return cell
    text = cell.replace(",", ".")
    exact = Decimal(text)
    number, digits = exact_number(exact), len(exact.as_tuple().digits)
    # A float that was printed with more digits than it needs, as 0.10000000000000001 is.
    printed = Decimal(f"{float(text):.{digits - 1}e}") == exact
    return float(text) if printed and ("e" in text or isinstance(number, Decimal)) else number
