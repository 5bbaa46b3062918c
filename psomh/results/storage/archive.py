"""The container: an uncompressed ZIP of one JSON document and the arrays that it names.

Nothing is compressed and no array is read twice, so loading takes memory in proportion to the
file's size, whatever the file claims.
"""

import json
import math
import os
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from psomh._version import __version__
from psomh.results.storage import json_values
from psomh.runtime.atomic import FilePath, replacing

FORMAT = 1
_HEADER, _DOCUMENT = "psomh.json", "fit.json"
_ZIP_MAGIC, _NAME_OFFSET = b"PK\x03\x04", 30
_DAMAGE = (
    zipfile.BadZipFile, struct.error, ValueError, TypeError, LookupError, AttributeError,
    ArithmeticError, EOFError, OSError, RuntimeError,
)  # fmt: skip


def write(path: FilePath, document: dict[str, Any]) -> None:
    """Save a document that may hold arrays."""
    arrays: dict[str, NDArray[Any]] = {}

    def store(array: NDArray[Any]) -> str:
        arrays[name := f"arrays/{len(arrays)}.npy"] = array
        return name

    texts = {
        _HEADER: json.dumps({"format": FORMAT, "version": __version__}),
        _DOCUMENT: json.dumps(json_values.encode(document, store), allow_nan=False),
    }
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, text in texts.items():
            archive.writestr(zipfile.ZipInfo(name), text)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def read(path: FilePath) -> dict[str, Any]:
    """The document that `write` saved."""
    with open(path, "rb") as file:
        start = file.read(_NAME_OFFSET + len(_HEADER))
        if not (start.startswith(_ZIP_MAGIC) and start.endswith(_HEADER.encode())):
            raise ValueError(f"{os.fspath(path)} is not a fit saved by psomh")
        with blaming(path):
            members = _Members(file)
            header = json.loads(members.text(_HEADER))
            if header["format"] <= FORMAT:
                return json.loads(members.text(_DOCUMENT), object_hook=members.decode)
    raise ValueError(
        f"{os.fspath(path)} has format {header['format']}, from psomh {header.get('version')}. "
        f"This is psomh {__version__}, which reads up to format {FORMAT}: upgrade it."
    )


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Report whatever goes wrong with a file's content as damage to that file."""
    try:
        yield
    except _DAMAGE as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{os.fspath(path)} is truncated or damaged: {detail}") from error


class _Members:
    """The files in an archive, each of which can be read once."""

    def __init__(self, file: IO[bytes]) -> None:
        if not zipfile.is_zipfile(file):
            raise ValueError("its end is missing")
        self._archive = zipfile.ZipFile(file)
        self._unread = {info.filename: info for info in self._archive.infolist()}
        if any(info.compress_type != zipfile.ZIP_STORED for info in self._unread.values()):
            raise ValueError("it has compressed members")
        if sum(info.file_size for info in self._unread.values()) > file.seek(0, os.SEEK_END):
            raise ValueError("its members claim to be larger than the file")

    def text(self, name: str) -> str:
        info = self._unread.pop(name)
        with self._archive.open(info) as member:
            return member.read(info.file_size).decode()

    def decode(self, entries: dict[str, Any]) -> Any:
        return json_values.decode(entries, self._array)

    def _array(self, name: str) -> NDArray[Any]:
        info = self._unread.pop(name)
        with self._archive.open(info) as member:
            npy.read_magic(member)
            shape, _, dtype = npy.read_array_header_1_0(member)
            if dtype.kind not in json_values.ARRAY_KINDS or not dtype.itemsize:
                raise ValueError(f"{name} has the type {dtype}")
            if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
                raise ValueError(f"{name} has the wrong size for its shape, {shape}")
        with self._archive.open(info) as member:
            array = npy.read_array(member, allow_pickle=False)
        return array.astype(dtype.newbyteorder("="), copy=False)
