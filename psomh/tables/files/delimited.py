"""CSV and similar text files: the separator, the quotes and R's row names.

A file is taken a block of lines at a time. Python's csv module reads the first, and any that is
irregular, and says what is wrong with it. pyarrow reads the rest.
"""

import csv
import io
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, BinaryIO, TextIO

from psomh.runtime.errors import warn
from psomh.runtime.notices import notify
from psomh.tables.files import sheet
from psomh.tables.files.sheet import Dialect, Row, Sheet
from psomh.tables.files.text_encoding import BINARY, END_PADDING, find_encoding, undecodable

if TYPE_CHECKING:
    from _csv import Reader

_SEPARATORS = ",;\t| "
_BLOCK_CHARACTERS = 1 << 20
"""Enough to hide the overhead of a call to pyarrow. A file of half this is worth its import."""
_SLOW_BLOCKS = 5  # without pyarrow, these take some seconds
_LONGEST_FIELD = 2**31 - 1  # the most that the csv module accepts on every system


def read_delimited(file: BinaryIO, wanted: Collection[str], dialect: Dialect) -> Sheet:
    """The wanted columns of a text file. The encoding and separator are found if not given."""
    csv.field_size_limit(_LONGEST_FIELD)
    encoding = find_encoding(file, dialect)
    bulk = file.seek(0, io.SEEK_END) >= _BLOCK_CHARACTERS // 2 and _has_pyarrow()
    file.seek(0)
    text = io.TextIOWrapper(file, encoding.name, newline="")
    try:
        found = _read_text(_TextBlocks(text), wanted, dialect, bulk)
    except UnicodeError:
        raise undecodable(file, encoding.name, dialect.prefix) from None
    finally:
        text.detach()
    found.guessed_encoding = encoding.name if encoding.guessed else None
    found.refuse_last_total()
    return found


def every_row(file: BinaryIO, dialect: Dialect) -> tuple[list[Row], str]:
    """Those that are not empty, in a file that may have no header; and its separator."""
    encoding = find_encoding(file, dialect).name
    try:
        blocks = _TextBlocks(io.StringIO(file.read().decode(encoding), newline=""))
    except UnicodeError:
        raise undecodable(file, encoding, dialect.prefix) from None
    start = blocks.first_block()
    # Without a header, the commas of 1,5;2,5 divide the rows as evenly as the semicolons.
    separator = max(sorted(_SEPARATORS, key=",".__eq__), key=lambda s: _fitness(start, s, ()))
    rows: list[Row] = []
    for block in chain([start], iter(blocks.next_block, "")):
        found = sheet.without_empty(blocks.rows(_with_doubled_quotes(block, separator), separator))
        rows += [(line, [*map(sys.intern, map(str, cells))]) for line, cells in found]
    return rows, separator


class _TextBlocks:
    """Blocks of whole lines. `line` is the number of the first that has not been parsed."""

    def __init__(self, text: TextIO) -> None:
        self._text, self.line, self.quotes_na = text, 1, False

    def first_block(self) -> str:
        """Enough lines for a sample of rows, and no more, since Python parses them."""
        lines, filled, size = [], 0, 0
        while filled < 2 * sheet.SAMPLE_ROWS and size < _BLOCK_CHARACTERS:
            if not (line := self._text.readline()):
                break
            lines.append(line)
            filled, size = filled + bool(line.strip(f"{_SEPARATORS}\r\n")), size + len(line)
        return self._cleaned("".join(lines))

    def next_block(self) -> str:
        return self._cleaned(self._text.read(_BLOCK_CHARACTERS) + self._text.readline())

    def _cleaned(self, block: str) -> str:
        # Files that were joined end to end have a byte-order mark at each start.
        block = block.rstrip(END_PADDING).replace("\ufeff", "")
        self.quotes_na |= '"NA"' in block
        if "\0" in block:
            line = self.line + block.count("\n", 0, block.index("\0"))
            raise ValueError(f"line {line} has a zero byte: the file is damaged, or is {BINARY}")
        return block

    def rows(self, block: str, separator: str) -> Iterator[Row]:
        """A quoted cell may run on beyond the block."""
        lines = _lines(block, separator)
        beyond = (
            part for line in iter(self._text.readline, "") for part in _lines(line, separator)
        )
        reader, first = _reader(chain(lines, beyond), separator, strict=True), self.line
        try:
            while reader.line_num < len(lines):
                yield self.line, next(reader)
                self.line = first + reader.line_num
        except csv.Error:
            raise ValueError(
                f'line {self.line} has a quote that is not closed. Within quotes, write " as "".'
            ) from None


def _read_text(blocks: _TextBlocks, wanted: Collection[str], dialect: Dialect, bulk: bool) -> Sheet:
    start = blocks.first_block()
    separator = dialect.separator or _find_separator(start, wanted)
    start = _with_doubled_quotes(start, separator)
    rows = sheet.without_empty(blocks.rows(start, separator))
    sample = _with_row_names(list(islice(rows, sheet.SAMPLE_ROWS)), start, separator, wanted)
    if bulk:
        from psomh.tables.files.bulk_text import BulkSheet

        found: Sheet = BulkSheet(chain(sample, rows), wanted, "line")
    else:
        found = Sheet(chain(sample, rows), wanted, "line")
    found.usual_mark = "," if separator == ";" else "."
    for count, block in enumerate(iter(blocks.next_block, ""), start=1):
        if count == _SLOW_BLOCKS and not bulk:
            notify("Large files are read faster with pyarrow: run `pip install 'psomh[files]'`.")
        block = _with_doubled_quotes(block, separator)
        if lines := found.add_regular_lines(block, separator, blocks.line):
            blocks.line += lines
        else:
            found.add_rows(sheet.without_empty(blocks.rows(block, separator)))
    found.quotes_na = blocks.quotes_na
    return found


def _has_pyarrow() -> bool:
    try:
        import pyarrow.csv  # noqa: F401
    except ImportError:
        return False
    return True


def _lines(text: str, separator: str) -> list[str]:
    if separator != " ":  # the csv module does not allow spaces after a closing quote
        text = re.sub(f'" +(?=[{re.escape(separator)}\r\n]|$)', '"', text)
    return io.StringIO(text, newline="").readlines()


def _reader(lines: Iterable[str], separator: str, strict: bool) -> "Reader":
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _with_doubled_quotes(block: str, separator: str) -> str:
    """R's write.table puts a backslash before a quote. Elsewhere a cell may end in a backslash.

    The reading that leaves fewer quotes outside well-formed cells is taken.
    """
    if '\\"' not in block:
        return block
    inside = f"[^{re.escape(separator)}\r\n]"
    quoted_cell = re.compile(f'(?<!{inside}) *+"(?:[^"]++|"")*+" *(?!{inside})')
    readings = (block, block.replace('\\"', '""'))
    return min(readings, key=lambda text: quoted_cell.sub("", text).count('"'))


def _find_separator(text: str, wanted: Collection[str]) -> str:
    return max(_SEPARATORS, key=lambda separator: _fitness(text, separator, wanted))


def _fitness(text: str, separator: str, wanted: Collection[str]) -> tuple[int, float, bool]:
    """The right separator reveals the wanted names, and gives rows as wide as the header."""
    text = _with_doubled_quotes(text, separator)
    rows = enumerate(_reader(_lines(text, separator), separator, strict=False), start=1)
    if not (sample := list(islice(sheet.without_empty(rows), sheet.SAMPLE_ROWS))):
        return 0, 0, False
    header = sheet.find_header(sample, wanted)
    widths = [len(cells) for _, cells in sample[header.position :]]
    if set(widths[1:]) == {widths[0] + 1} and _starts_quoted(text, sample[header.position + 1 :]):
        widths[0] += 1  # the header has no field for R's row names
    regular = widths.count(widths[0]) / len(widths)
    return header.matches, regular + (widths[0] > 1 and len(widths) > 1), separator != " "


def _with_row_names(
    sample: list[Row], text: str, separator: str, wanted: Collection[str]
) -> list[Row]:
    """Give the header a field for the row names, if it lacks one as R's write.table does.

    A separator that stands unquoted in a value of every row looks much the same.
    """
    if not sample:
        return sample
    start = sheet.find_header(sample, wanted).position
    (line, header), body = sample[start], [cells for _, cells in sample[start + 1 :]]
    names = [cells[0] for cells in body]
    if (
        {len(cells) for cells in body} != {len(header) + 1}
        or len(set(names)) < len(names)
        or not any(sheet.tidy(cells[-1]) for cells in body)
    ):
        return sample
    quoted = _starts_quoted(text, sample[start + 1 :])
    counted = names == [str(row + 1) for row in range(len(names))]
    if not (quoted or counted or separator in " \t"):
        return sample
    if separator == "," or not (quoted or separator == "\t"):  # the comma may be a decimal mark
        warn(
            "the header has one field fewer than the rows, so the first of each is taken for a row "
            "name, as R writes them. If instead a value holds the separator, put it in quotes."
        )
    return [*sample[:start], (line, ["", *header]), *sample[start + 1 :]]


def _starts_quoted(text: str, rows: Sequence[Row]) -> bool:
    """Whether the first cell of each row is in quotes."""
    lines = io.StringIO(text, newline="").readlines()
    return all(lines[line - 1].startswith('"') for line, _ in rows)
