"""Unpacks gzip, bzip2, xz, zstd and zip."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable
from importlib import import_module
from pathlib import PurePosixPath
from typing import BinaryIO

from psomh.runtime import validate
from psomh.runtime.extras import optional

_MOST_LAYERS = 3
"""Enough for a compressed file in an archive. An archive can be made to contain itself."""
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}


def first_bytes(file: BinaryIO, count: int) -> bytes:
    file.seek(0)
    start = file.read(count)
    file.seek(0)
    return start


def _standard(module: str) -> Callable[[BinaryIO], bytes]:
    """Python can be built without some of these modules, so each is imported when it is needed."""
    return lambda file: import_module(module).decompress(file.read())


def _zstd(file: BinaryIO) -> bytes:
    arrow = optional("pyarrow", "files")
    return arrow.CompressedInputStream(arrow.BufferReader(file.read()), "zstd").read()


def _only_member(file: BinaryIO) -> bytes | None:
    """None for a workbook, which is a zip archive too."""
    with zipfile.ZipFile(file) as archive:
        if _WORKBOOK_MEMBERS.intersection(archive.namelist()):
            return None
        names = [
            name
            for name in archive.namelist()
            if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
        ]
        if len(names) == 1:
            return archive.read(names[0])
    listed = f" ({validate.listing(list(map(repr, names)))}): unpack the one to read" * bool(names)
    raise ValueError(f"the zip archive holds {len(names)} files{listed}")


_PACKINGS: dict[str, tuple[bytes, Callable[[BinaryIO], bytes | None]]] = {
    "gzip": (rb"\x1f\x8b", _standard("gzip")),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", _standard("bz2")),
    "xz": (rb"\xfd7zXZ\0", _standard("lzma")),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),
    "zip": (rb"PK(\x03\x04|\x05\x06)", _only_member),
}
"""How each starts, and what unpacks it."""


def unpacked(file: BinaryIO) -> BinaryIO:
    """The content of a compressed file, in memory. Any other file is returned as it is."""
    for _ in range(_MOST_LAYERS):
        start = first_bytes(file, 16)
        name = next((n for n, (magic, _) in _PACKINGS.items() if re.match(magic, start)), None)
        if name is None:
            break
        try:
            content = _PACKINGS[name][1](file)
        except Exception as error:
            if not _is_damage(name, error):
                raise
            raise ValueError(f"the {name} file is damaged or cannot be opened: {error}") from None
        if content is None:
            break
        file = io.BytesIO(content)
    file.seek(0)
    return file


def _is_damage(packing: str, error: Exception) -> bool:
    """Each module has errors of its own. A password or an unknown method is a RuntimeError."""
    known = OSError | EOFError | RuntimeError | zlib.error | zipfile.BadZipFile
    own_message = packing == "zip" and type(error) is ValueError
    by_name = type(error).__name__ == "LZMAError"
    return not own_message and (by_name or isinstance(error, known | ValueError))
