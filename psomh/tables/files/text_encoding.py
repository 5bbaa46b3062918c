"""Which encoding a text file has, or that it is no text at all."""

import codecs
import re
from typing import BinaryIO, NamedTuple

from psomh.tables.files.compression import first_bytes
from psomh.tables.files.sheet import Dialect

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # it starts like UTF-16's, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGE = "cp1252"  # what Windows writes in western Europe and the Americas
_BLOCK_BYTES = 1 << 16  # how much is looked at in one go, to bound the memory
_CONTROLS = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f]")
_MOST_CONTROLS = 0.01
"""A tenth of random bytes are control characters. Text has a stray one at most."""
END_PADDING = "\0\x1a"  # DOS ended files with Ctrl-Z
BINARY = (
    "a binary file of an unknown format. The formats that can be read are CSV and other text, "
    "Excel, OpenDocument, Parquet, Feather, Stata, SPSS, SAS and RDS."
)


class Encoding(NamedTuple):
    name: str
    guessed: bool


def find_encoding(file: BinaryIO, dialect: Dialect) -> Encoding:
    """What the file marks, or else what the user said, or else UTF-8 or a code page."""
    start = first_bytes(file, _BLOCK_BYTES)
    name = _marked_encoding(start) or dialect.encoding
    try:
        text = start.decode(name or "latin-1", "replace").rstrip(END_PADDING)
    except LookupError:
        raise ValueError(f"there is no encoding {name!r}; try cp1252 or utf-16") from None
    controls = [each for each in _CONTROLS.findall(text) if each != dialect.separator]
    if len(controls) > max(1, _MOST_CONTROLS * len(text)):
        raise ValueError(f"this is {BINARY}")
    if name is None and not _is_utf8(file):
        return Encoding(_CODE_PAGE, guessed=True)
    return Encoding(name or "utf-8", guessed=False)


def _marked_encoding(start: bytes) -> str | None:
    """From a byte-order mark, or from the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16, every other byte of Latin text is zero. The thresholds allow for other letters.
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(file: BinaryIO) -> bool:
    """Whether valid non-ASCII UTF-8, which is rare by chance, outweighs the invalid bytes."""
    balance = 0
    while block := file.read(_BLOCK_BYTES) + file.readline():
        if not block.isascii():
            valid = block.decode("utf-8", "ignore")
            size = len(valid.encode())
            balance += (size - len(valid)) - (len(block) - size)
    file.seek(0)
    return balance >= 0


def undecodable(file: BinaryIO, encoding: str, prefix: str) -> ValueError:
    """The error for a file that could not be decoded, with the line at fault."""
    content, line = first_bytes(file, -1), 1
    try:
        content.decode(encoding)
    except UnicodeDecodeError as error:
        line += content.count(b"\n", 0, error.start)
    except UnicodeError:
        pass
    if b"\0" in content and not encoding.lower().startswith(("utf-16", "utf-32")):
        return ValueError(f"this is {BINARY}")
    return ValueError(
        f"line {line} is not {encoding} text. Save the file as UTF-8, or name its encoding with "
        f"{prefix}encoding."
    )
