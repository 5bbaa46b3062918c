"""CSV and similar text files: the encoding, the separator and the quotes."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice

from psomh.runtime.errors import warn
from psomh.tables.files import sheet
from psomh.tables.files.sheet import Dialect, Row, Sheet

_SEPARATORS = ",;\t| "
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # it starts like UTF-16's, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGE = "cp1252"  # what Windows writes in western Europe and the Americas
_SAMPLE_CHARACTERS = 1 << 20  # each separator is tried on this much text, to bound the cost
_LONGEST_FIELD = 2**31 - 1  # the most that the csv module accepts on every system


def read_delimited(content: bytes, wanted: Collection[str], dialect: Dialect) -> Sheet:
    """The wanted columns of a text file. The encoding and separator are found if not given."""
    csv.field_size_limit(_LONGEST_FIELD)
    encoding = _marked_encoding(content) or dialect.encoding
    guessed = encoding is None and not _is_utf8(content)
    text = _decode(content, encoding or (_CODE_PAGE if guessed else "utf-8"), dialect.prefix)
    start = text[:_SAMPLE_CHARACTERS]
    separator = dialect.separator or max(
        _SEPARATORS, key=lambda each: _fitness(start, each, wanted)
    )
    found = sheet.from_rows(_rows(text, separator, strict=True), wanted, "line")
    found.usual_mark = "," if separator == ";" else "."
    texts = (str(cell) for cells in found.columns.values() for cell in cells)
    if guessed and (example := next((text for text in texts if not text.isascii()), None)):
        warn(
            f"the file is not UTF-8, so it was read as {_CODE_PAGE}. If {example!r} is misspelt, "
            f"name the encoding with {dialect.prefix}encoding."
        )
    return found


def _marked_encoding(content: bytes) -> str | None:
    """From a byte-order mark, or from the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of Latin text is zero. The thresholds allow for other letters.
    even, odd = content[0:200:2].count(0), content[1:200:2].count(0)
    if max(even, odd) > len(content[:200]) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(content: bytes) -> bool:
    """Whether valid non-ASCII UTF-8, which is rare by chance, outweighs the invalid bytes."""
    valid = content.decode("utf-8", "ignore")
    size = len(valid.encode())
    return size - len(valid) >= len(content) - size


def _decode(content: bytes, encoding: str, prefix: str) -> str:
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try cp1252 or utf-16") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding} text. Save the file as UTF-8, or name its encoding "
            f"with {prefix}encoding."
        ) from None
    if "\0" in (text := text.rstrip("\0\x1a")):  # DOS ended files with Ctrl-Z
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"line {line} has a zero byte: it is damaged, or not a CSV, Parquet or Excel file"
        )
    return text


def _rows(text: str, separator: str, strict: bool) -> Iterator[Row]:
    if separator != " ":  # the csv module does not allow spaces after a closing quote
        text = re.sub(f'" +(?=[{re.escape(separator)}\r\n]|$)', '"', text)
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f'line {line} has a quote that is not closed. Within quotes, write " as "".'
        ) from None


def _fitness(text: str, separator: str, wanted: Collection[str]) -> tuple[int, float, bool]:
    """The right separator reveals the wanted names, and gives rows as wide as the header."""
    rows = sheet.without_empty(_rows(text, separator, strict=False))
    if not (sample := list(islice(rows, sheet.SAMPLE_ROWS))):
        return 0, 0, False
    header = sheet.find_header(sample, wanted)
    widths = [len(cells) for _, cells in sample[header.position :]]
    regular = widths.count(widths[0]) / len(widths)
    return header.matches, regular + (widths[0] > 1 and len(widths) > 1), separator != " "
