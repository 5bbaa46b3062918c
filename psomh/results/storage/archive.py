"""The container: an uncompressed ZIP of one JSON document and the arrays that it names.

Nothing is compressed and no array is read twice, so loading takes memory in proportion to the
file's size, whatever the file claims. A value that strict JSON lacks is written as an object with
one key, which starts with $.
"""

import json
import math
import os
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from psomh._typing import Saved, Values
from psomh._version import __version__
from psomh.runtime.atomic import FilePath, replacing
from psomh.runtime.method_table import Method

FORMAT = 2
_HEADER, _DOCUMENT = "psomh.json", "fit.json"
_ZIP_MAGIC, _NAME_OFFSET = b"PK\x03\x04", 30
_ARRAY_KINDS = "biufU"
"""Booleans, numbers and text. Other types of array would need pickle."""
_DAMAGE = (
    zipfile.BadZipFile, struct.error, ValueError, TypeError, LookupError, AttributeError,
    ArithmeticError, EOFError, OSError, RuntimeError,
)  # fmt: skip


def write(path: FilePath, document: Saved) -> None:
    """Save a document that may hold arrays."""
    arrays: Values = {}
    texts = {
        _HEADER: json.dumps({"format": FORMAT, "version": __version__}),
        _DOCUMENT: json.dumps(_encode(document, arrays), allow_nan=False),
    }
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, text in texts.items():
            archive.writestr(zipfile.ZipInfo(name), text)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _encode(value: object, arrays: Values) -> object:
    """`value` for `json.dumps`. Each array goes into `arrays`, and leaves its name behind."""
    match value:
        case np.bool_() | np.integer() | np.str_():
            return value.item()
        case None | bool() | int() | str():
            return value
        case float() | np.floating():
            return float(value) if math.isfinite(value) else {"$float": str(float(value))}
        case np.ndarray() if value.dtype.kind in _ARRAY_KINDS:
            arrays[name := f"arrays/{len(arrays)}.npy"] = value
            return {"$array": name}
        case list():
            return [_encode(item, arrays) for item in value]
        case tuple() if hasattr(value, "_asdict"):
            return {"$record": _encode(value._asdict(), arrays)}
        case tuple():
            return {"$tuple": _encode(list(value), arrays)}
        case Mapping() if all(isinstance(key, str) and key[:1] != "$" for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        case Mapping():
            return {"$pairs": _encode([list(pair) for pair in value.items()], arrays)}
        case Method():
            return {"$method": _encode([value.name, value.settings], arrays)}
    return repr(value)  # such as a function among a method's settings


def read(path: FilePath) -> Saved:
    """The document that `write` saved."""
    with open(path, "rb") as file:
        start = file.read(_NAME_OFFSET + len(_HEADER))
        if not (start.startswith(_ZIP_MAGIC) and start.endswith(_HEADER.encode())):
            raise ValueError(f"{os.fspath(path)} is not a fit saved by psomh")
        with reporting_damage(path):
            members = _Members(file)
            header = json.loads(members.text(_HEADER))
            if header["format"] <= FORMAT:
                return json.loads(members.text(_DOCUMENT), object_hook=members.decode)
    raise ValueError(
        f"{os.fspath(path)} has format {header['format']}, from psomh {header.get('version')}. "
        f"This is psomh {__version__}, which reads up to format {FORMAT}: upgrade it."
    )


@contextmanager
def reporting_damage(path: FilePath) -> Iterator[None]:
    """Report whatever goes wrong with a file's content as damage to that file."""
    try:
        yield
    except _DAMAGE as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{os.fspath(path)} is truncated or damaged: {detail}") from error


class LoadedNamedTuple(tuple[object, ...]):
    """A named tuple that was read back, without its class."""

    def __new__(cls, fields: dict[str, object]) -> "LoadedNamedTuple":
        record = super().__new__(cls, fields.values())
        vars(record).update(fields)
        return record

    def __getnewargs__(self) -> tuple[dict[str, object]]:
        return (self._asdict(),)

    def _asdict(self) -> dict[str, object]:
        return dict(vars(self))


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

    def decode(self, entries: Saved) -> object:
        """The inverse of `_encode` for one JSON object, whose entries are decoded already."""
        if len(entries) != 1:
            return entries
        readers: dict[str, Callable[..., object]] = {
            "$float": float,
            "$array": self._array,
            "$record": LoadedNamedTuple,
            "$tuple": tuple,
            "$pairs": dict,
            "$method": lambda parts: Method(parts[0], **parts[1]),
        }
        [(key, content)] = entries.items()
        return readers[key](content) if key.startswith("$") else entries

    def _array(self, name: str) -> NDArray[np.generic]:
        info = self._unread.pop(name)
        with self._archive.open(info) as member:
            npy.read_magic(member)
            shape, _, dtype = npy.read_array_header_1_0(member)
            if dtype.kind not in _ARRAY_KINDS or not dtype.itemsize:
                raise ValueError(f"{name} has the type {dtype}")
            if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
                raise ValueError(f"{name} has the wrong size for its shape, {shape}")
        with self._archive.open(info) as member:
            array = npy.read_array(member, allow_pickle=False)
        return array.astype(dtype.newbyteorder("="), copy=False)
