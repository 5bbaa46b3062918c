"""The bulk of a large text file, split and converted by pyarrow.

Nothing is decided here. Irregular lines are handed back to the csv module, and the meaning of a
column is settled by `conversion.py` from one cell of each shape.
"""

import re
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from psomh._typing import Floats, Ints
from psomh.tables.files.arrow_buffers import (
    TEXT,
    as_arrow,
    as_numpy,
    text_array,
    text_buffers,
    text_from_buffers,
)
from psomh.tables.files.number_formats import grouping_marks, is_number, parse, proven_marks
from psomh.tables.files.sheet import Cell, CodedCells, Sheet, tidy
from psomh.tables.summary_rows import SUMMARY_WORD, rows_by_text

_BLANK = r"^[\s\v\x1c-\x1f\x85\p{Z}\p{Cf}]*$"
_DIGITS_TO_ONES = bytes.maketrans(b"023456789", b"1" * 9)


class BulkSheet(Sheet):
    """A sheet that keeps its cells in Arrow's arrays."""

    def _packed(self, cells: list[Cell]) -> Sequence[Cell]:
        return text_array([str(cell).encode() for cell in cells])

    def add_regular_lines(self, text: str, separator: str, first_line: int) -> int:
        if not separator.isascii():
            return 0
        content = text.encode() if text.endswith(("\n", "\r")) else f"{text}\n".encode()
        if (separator == " " or b'"' in content) and not _well_quoted(content, separator):
            return 0
        columns = _split(content, separator, self._width)
        if columns is None or self._unusual(columns, content):
            return 0
        for column in filter(_may_have_words, columns):
            if pc.match_substring_regex(column.unique(), SUMMARY_WORD).true_count:
                marked = pc.match_substring_regex(column, SUMMARY_WORD)
                codes, texts = _encoded(column.filter(marked))
                rows = len(self) + np.flatnonzero(_mask(marked))
                for cell, where in rows_by_text(texts.to_pylist(), rows, codes).items():
                    self._mark(cell, where.tolist())
        heights = np.ones(len(columns[0]), int)
        for column in filter(_has_line_breaks, columns if b'"' in content else ()):
            heights += as_numpy(pc.count_substring_regex(column, r"\r\n?|\n"), np.int64)
        lines = first_line + np.cumsum(heights) - heights
        self._append(lines, {name: columns[place] for name, place in self._places.items()})
        return int(heights.sum())

    def close(self) -> None:
        pa.default_memory_pool().release_unused()

    def _unusual(self, columns: list[pa.Array], content: bytes) -> bool:
        """Whether a row may be empty or a repeated header, or has a cell beyond the header."""
        if any(len(text_buffers(extra)[1]) for extra in columns[len(self._header) :]):
            return True
        place = next(iter(self._places.values()), 0)
        name = str(self._header[place])
        if name.encode() in content or '"' in name:
            escaped = "".join(rf"\x{{{ord(letter):x}}}" for letter in name)
            if pc.match_substring_regex(columns[place], f"^ *{escaped}$").true_count:
                return True
        if any(map(_never_blank, columns)):
            return False
        blank = pc.match_substring_regex(columns[0], _BLANK)
        for column in columns[1:]:
            if blank.true_count:
                blank = pc.and_(blank, pc.match_substring_regex(column, _BLANK))
        return bool(blank.true_count)

    def take_cells(self, name: str, numeric: bool, na: Collection[str]) -> CodedCells:
        pieces = self._pieces.pop(name)
        sample = {str(tidy(cell)) for cell in self.sample[self._places[name]]} - {""}
        # A column that starts with one word may be numbers after a run of gaps.
        if not numeric or (len(sample) > 1 and not any(map(is_number, sample))):
            codes, distinct = _encoded(pa.concat_arrays(pieces))
            return CodedCells(distinct.to_pylist(), codes)
        # More numbers like those at the start can tell nothing new about the column.
        points = {parse(cell, ".") for cell in sample if proven_marks([cell]) == {"."}}
        allowed = b"0123456789" * (sum(map(str.isdigit, sample)) > len(na))
        allowed = b"0123456789.+-eE" if len(points) > len(na) else allowed
        ready = [None, *(_plain_numbers(piece, allowed) for piece in pieces[1:])]
        is_ready = np.repeat([each is not None for each in ready], list(map(len, pieces)))
        rest = [piece for piece, each in zip(pieces, ready, strict=True) if each is None]
        return _with_ready_numbers(_by_shape(pa.concat_arrays(rest), na), is_ready, ready)


def _plain_numbers(text: pa.Array, allowed: bytes) -> Floats | None:
    """None unless every cell is a number, of `allowed` characters and not padded with zeros."""
    ends, content = text_buffers(text)
    if not len(content) or content.tobytes().translate(None, allowed):
        return None
    starts = ends[:-1][np.diff(ends) > 1]
    second = content[starts[content[starts] == ord("0")] + 1]
    if ((second >= ord("0")) & (second <= ord("9"))).any():
        return None
    try:
        return as_numpy(text.cast(pa.float64()), np.float64)
    except pa.ArrowInvalid:
        return None


def _with_ready_numbers(
    rest: CodedCells, is_ready: NDArray[np.bool_], ready: Sequence[Floats | None]
) -> CodedCells:
    """All the rows, from those that were converted at once and the `rest`."""
    rest_alike, convert_rest = rest.alike, rest.convert_alike
    assert rest_alike is not None and convert_rest is not None
    codes = np.full(len(is_ready), rest.codes[rest_alike.argmax()])
    alike = is_ready.copy()
    codes[~is_ready], alike[~is_ready] = rest.codes, rest_alike

    def convert(mark: str) -> Floats:
        values, given = np.empty(np.count_nonzero(alike)), is_ready[alike]
        values[given] = np.concatenate([[], *(each for each in ready if each is not None)])
        values[~given] = convert_rest(mark)
        return values

    return CodedCells(rest.distinct, codes, alike, convert)


def _by_shape(text: pa.Array, na: Collection[str]) -> CodedCells:
    """Numbers of one shape share a code. Any other cell has its own."""
    text = pc.ascii_trim_whitespace(text)
    codes, distinct = _encoded(_shapes(text))
    shapes = distinct.to_pylist()
    numbers = np.array([shape.isascii() and is_number(shape) for shape in shapes])
    alike = numbers[codes]
    for gap in filter(is_number, na):  # a code for gaps must not speak for its shape
        alike &= ~_mask(pc.starts_with(text, re.split("[.,]", gap)[0] or gap))
    codes = codes.copy()
    codes[~alike] = len(shapes) + _encoded(text.filter(as_arrow(~alike)))[0]
    codes, first_rows = _by_first_row(codes)
    signs = set("".join(shape for shape, number in zip(shapes, numbers, strict=True) if number))
    convert = partial(_numbers, text if alike.all() else text.filter(as_arrow(alike)), signs)
    return CodedCells(text.take(as_arrow(first_rows)).to_pylist(), codes, alike, convert)


def _mask(flags: pa.Array) -> NDArray[np.bool_]:
    return as_numpy(flags, np.bool_)


def _encoded(text: pa.Array) -> tuple[Ints, pa.Array]:
    encoded = text.dictionary_encode()
    return as_numpy(encoded.indices, np.int32), encoded.dictionary


def _may_have_words(text: pa.Array) -> bool:
    """Numbers have no letter beyond e, in either case."""
    return bool((text_buffers(text)[1] | ord(" ")).max(initial=0) > ord("e"))


def _has_line_breaks(text: pa.Array) -> bool:
    content = text_buffers(text)[1].tobytes()
    return b"\n" in content or b"\r" in content


def _never_blank(text: pa.Array) -> bool:
    """A quick test: whether each cell starts with a visible ASCII character."""
    ends, content = text_buffers(text)
    if not np.diff(ends).all():
        return False
    first = content[ends[:-1]]
    return bool(first.min() > ord(" ") and first.max() <= ord("~"))


def _well_quoted(content: bytes, separator: str) -> bool:
    """Whether pyarrow and the csv module split these lines alike, and end outside quotes."""
    mark = rf"\x{ord(separator):02x}"
    bare = rf'[^" {mark}\r\n][^{mark}\r\n]*'  # both keep a quote that follows text, as in 5" pipe
    if separator != " ":  # of which many count as one
        bare = f" *(?:{bare})?"
    pattern = rf'^(?:(?:"(?:[^"]|"")*"|{bare})(?:{mark}|\r\n|\r|\n))*$'
    return bool(pc.match_substring_regex(text_array([content]), pattern).true_count)


def _split(content: bytes, separator: str, width: int) -> list[pa.Array] | None:
    """The columns as text, or None unless every row has `width` fields."""
    names = [str(place) for place in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content)),
            pyarrow.csv.ParseOptions(
                delimiter=separator, ignore_empty_lines=False, newlines_in_values=True
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [column.chunk(0) for column in table.combine_chunks().columns]


def _shapes(text: pa.Array) -> pa.Array:
    """Each cell with ones for its digits, so that a million numbers have a few dozen shapes.

    A zero stays where it tells how to read a number: at the start, after a sign, and at the end.
    """
    ends, digits = text_buffers(text)
    if not len(digits):
        return text
    shapes = np.frombuffer(bytearray(digits).translate(_DIGITS_TO_ONES), np.uint8)
    for places in (ends[:-1], ends[:-1] + 1, ends[1:] - 1):
        zeros = np.compress(digits.take(places, mode="clip") == ord("0"), places)
        shapes.put(zeros, ord("0"), mode="clip")
    return text_from_buffers(ends, shapes)


def _by_first_row(codes: Ints) -> tuple[Ints, Ints]:
    """The codes renumbered in order of appearance, and the first row that has each."""
    first = np.full(codes.max() + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    first_rows = np.sort(first[first < len(codes)])
    return np.searchsorted(first_rows, first).astype(np.int32)[codes], first_rows


def _numbers(text: pa.Array, signs: set[str], mark: str) -> Floats:
    """Cells that are all numbers with this decimal mark. `signs` are the characters in them."""
    plain = text
    for sign in signs.intersection(grouping_marks(mark)):
        plain = pc.replace_substring(plain, sign, "")
    if mark != "." and mark in signs:
        plain = pc.replace_substring(plain, mark, ".")
    try:
        return as_numpy(plain.cast(pa.float64()), np.float64)
    except pa.ArrowInvalid:  # pyarrow refuses a few numbers that Python takes
        return np.array([parse(cell, mark) for cell in text.to_pylist()], float)
