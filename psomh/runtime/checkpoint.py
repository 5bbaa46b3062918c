"""The file from which an interrupted run resumes.

The file is a signature, a JSON header and then records, each with its length and checksum. It is
only ever appended to, so a kill or a full disk can damage nothing but the last record, which is
then dropped and done again.
"""

import json
import os
import struct
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from psomh._typing import Saved
from psomh.runtime.errors import warn

_SIGNATURE = b"psomh checkpoint 1\n"
_PREFIX = struct.Struct("<QI")  # a record's length and checksum
_SYNC_SECONDS = 5.0  # waiting for the disk is slow, and a power cut loses only this much


def _as_record(data: bytes) -> bytes:
    return _PREFIX.pack(len(data), zlib.crc32(data)) + data


def _records(file: BinaryIO) -> Iterator[bytes]:
    """Intact records from the file's position on, leaving it at the end of the last one."""
    size = os.fstat(file.fileno()).st_size
    while True:
        start, prefix = file.tell(), file.read(_PREFIX.size)
        length, checksum = _PREFIX.unpack(prefix) if len(prefix) == _PREFIX.size else (0, 0)
        if not 0 < length <= size - start or zlib.crc32(data := file.read(length)) != checksum:
            file.seek(start)
            return
        yield data


class Checkpoint:
    """The file behind a `checkpoint=` argument. `header` is None until a run has begun in it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {path!r}")
        self.path, self._lock, self._synced = Path(path), threading.Lock(), time.monotonic()
        self.header: Saved | None = None
        self._file = open(self.path, "a+b", buffering=0)  # noqa: SIM115  (closed by __exit__)
        self._writable = True
        try:
            self._lock_file()
            self._read_header()
        except BaseException:
            self._file.close()
            raise

    def _lock_file(self) -> None:
        with suppress(ImportError, OSError):  # Windows, or a file system without locks
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"checkpoint {self.path} is in use by another run") from None

    def _read_header(self) -> None:
        with open(self.path, "rb") as file:
            if not _SIGNATURE.startswith(file.read(len(_SIGNATURE))):
                raise ValueError(
                    f"{self.path} is not a checkpoint that psomh can read, and was left as it is"
                )
            for record in _records(file):
                self.header = self.header or json.loads(record)
            self._file.truncate(0 if self.header is None else file.tell())

    def begin(self, header: Saved) -> None:
        """Start the file, or make sure that it belongs to the run that `header` describes."""
        header = json.loads(json.dumps(header))
        if self.header is None:
            self.header = header
            self._append(_SIGNATURE + _as_record(json.dumps(header).encode()))
        elif differing := [key for key in header if header[key] != self.header.get(key)]:
            raise ValueError(
                f"checkpoint {self.path} is from a run with another {' and '.join(differing)}. "
                "Repeat that run's call with its version, or delete the file to start afresh."
            )

    def read(self, key: str) -> Iterator[bytes]:
        """What was written under `key`, oldest first."""
        prefix = f"{key}\n".encode()
        with open(self.path, "rb") as file:
            file.seek(len(_SIGNATURE))
            for record in _records(file):
                if record.startswith(prefix):
                    yield record[len(prefix) :]

    def write(self, key: str, data: bytes) -> None:
        """Append `data` under `key`. Any thread may call this."""
        self._append(_as_record(f"{key}\n".encode() + data))

    def _append(self, data: bytes) -> None:
        with self._lock:
            try:
                left = memoryview(data)
                while left and self._writable:
                    left = left[self._file.write(left) :]
                if self._writable and time.monotonic() - self._synced > _SYNC_SECONDS:
                    os.fsync(self._file.fileno())
                    self._synced = time.monotonic()
            except OSError as error:
                self._writable = False
                warn(f"The run goes on, but checkpoint {self.path} can no longer grow: {error}")

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
