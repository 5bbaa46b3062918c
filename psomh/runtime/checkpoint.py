"""The file from which an interrupted run resumes.

The file is a signature, a JSON header and then records, each with its length and checksum. It is
only ever appended to, so a kill or a full disk can damage nothing but the last record, which is
then dropped and done again. Nothing is changed until the header is known to be this run's.
"""

import json
import os
import struct
import threading
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from psomh._typing import Saved
from psomh.runtime.errors import warn

_SIGNATURE = b"psomh checkpoint 1\n"
_PREFIX = struct.Struct("<QI")  # a record's length and checksum
_LONGEST_HEADER = 1 << 24  # bytes; far more than any run's settings take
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


def _is_torn_header(data: bytes) -> bool:
    """Whether `data` is only the beginning of a record of JSON, and not a whole but damaged one."""
    text = data[_PREFIX.size :]
    if not (text.startswith(b'{"') and text.isascii() and text.decode().isprintable()):
        return False
    return len(text) < _PREFIX.unpack_from(data)[0] < _LONGEST_HEADER


class Checkpoint:
    """The file behind a `checkpoint=` argument. `header` is None until a run has begun in it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {path!r}")
        self.path, self._lock, self._synced = Path(path), threading.Lock(), time.monotonic()
        self.header: Saved | None = None
        self._file = open(self.path, "a+b", buffering=0)  # noqa: SIM115  (closed by __exit__)
        self._writable = True
        _OPEN.add(self)
        try:
            self._lock_file()
            self._read_header()
        except BaseException:
            self.__exit__()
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
                raise self._unreadable()
            if (record := next(_records(file), None)) is not None:
                self.header = json.loads(record)

    def _unreadable(self) -> ValueError:
        return ValueError(
            f"{self.path} is not a checkpoint that psomh can read, and was left as it is"
        )

    def begin(self, header: Saved) -> None:
        """Start the file, or make sure that it belongs to the run that `header` describes."""
        header = json.loads(json.dumps(header))
        if self.header is None:
            self._start(_SIGNATURE + _as_record(json.dumps(header).encode()))
            self.header = header
        elif differing := [key for key in header if header[key] != self.header.get(key)]:
            raise ValueError(
                f"checkpoint {self.path} is from a run with another {' and '.join(differing)}. "
                "Repeat that run's call with its version, or delete the file to start afresh."
            )
        else:
            self._drop_torn_record()

    def _start(self, opening: bytes) -> None:
        """Write `opening` to a file that is empty, or that ends within its header."""
        with open(self.path, "rb") as file:
            found = file.read(_LONGEST_HEADER)
        if not (opening.startswith(found) or _is_torn_header(found[len(_SIGNATURE) :])):
            raise self._unreadable()
        self._file.truncate(0)
        self._append(opening)

    def _drop_torn_record(self) -> None:
        with open(self.path, "rb") as file:
            file.seek(len(_SIGNATURE))
            for _ in _records(file):
                pass
            self._file.truncate(file.tell())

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
        with suppress(ImportError, OSError, ValueError):
            import fcntl

            # Closing would not be enough while a process that has just forked still has the file.
            fcntl.flock(self._file, fcntl.LOCK_UN)
        self._file.close()

    def leave_to_parent(self) -> None:
        """Close a forked child's copy, which would keep the lock after the parent was killed."""
        self._writable, self._lock = False, threading.Lock()
        self._file.close()


_OPEN: weakref.WeakSet[Checkpoint] = weakref.WeakSet()


def _after_fork() -> None:
    for checkpoint in list(_OPEN):
        checkpoint.leave_to_parent()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
