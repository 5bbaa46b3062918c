"""Partitions of a table, streamed from disk or kept on Dask workers."""

import glob
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psomh.runtime.threads import serial_blas
from psomh.runtime.validate import suggestion

_PIECE_ROWS = 500_000
"""Small row groups of a file are read together, up to this many rows."""
_CACHE_BYTES = 600 << 20


class Partitions:
    """A sequence of values that may not fit in memory together."""

    remote = False
    """Whether they are on other processes."""

    def derived(self, function: Callable[..., Any], *arguments: Any) -> "Partitions":
        """`function(index, value, *arguments)` of each; results have `nbytes`."""
        raise NotImplementedError

    def map(
        self, function: Callable[..., Any], *arguments: Any, only: Sequence[int] | None = None
    ) -> list[Any]:
        """`function(index, value, *arguments)` for each, or for `only` some: one round trip."""
        raise NotImplementedError


def open_partitions(data: Any, columns: list[str]) -> Partitions:
    """Each partition is a pandas DataFrame of `columns`."""
    if not hasattr(data, "to_delayed"):
        return Streamed(list(_parquet_pieces(data, columns)))
    _check_columns(columns, list(data.columns))
    tasks = data[columns].to_delayed()
    return Streamed([_Computed(t) for t in tasks]) if _client() is None else OnWorkers(tasks)


def _check_columns(wanted: list[str], present: list[str], where: str = "the data have") -> None:
    for name in wanted:
        if name not in present:
            raise ValueError(f"{where} no column {name!r}.{suggestion(name, map(str, present))}")


def _client() -> Any:
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None


@dataclass(frozen=True)
class _Computed:
    task: Any

    def __call__(self) -> Any:
        return self.task.compute(scheduler="synchronous")


@dataclass(frozen=True)
class _ParquetPiece:
    path: Path
    groups: list[int]
    columns: list[str]
    stamp: tuple[int, int]

    def __call__(self) -> Any:
        from pyarrow.parquet import ParquetFile

        if _stamp(self.path) != self.stamp:
            raise ValueError(f"{self.path} has changed since the model was built")
        with ParquetFile(self.path) as file:
            table = file.read_row_groups(self.groups, self.columns, use_threads=False)
        return table.to_pandas(use_threads=False)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _parquet_files(given: str | os.PathLike[str]) -> list[Path]:
    path = Path(given).absolute()
    if path.is_dir():
        found = [file for file in path.rglob("*") if file.suffix in (".parquet", ".parq", ".pq")]
    else:
        found = [path] if path.exists() else [Path(name) for name in glob.glob(str(path))]
    if not found:
        raise ValueError(f"data must be a table or name Parquet files, and {given!r} names none")
    return sorted(found)


def _parquet_pieces(data: Any, columns: list[str]) -> Iterator[_ParquetPiece]:
    try:
        from pyarrow import ArrowInvalid
        from pyarrow.parquet import read_metadata
    except ImportError:
        raise ImportError("reading Parquet needs pyarrow: pip install 'psomh[files]'") from None
    for given in data if isinstance(data, list | tuple) else [data]:
        for path in _parquet_files(given):
            try:
                metadata = read_metadata(path)
            except ArrowInvalid:
                raise ValueError(
                    f"{path} is not a Parquet file. Read other formats into a table first."
                ) from None
            _check_columns(columns, metadata.schema.to_arrow_schema().names, f"{path} has")
            groups, rows = [], 0
            for group in range(metadata.num_row_groups):
                groups.append(group)
                rows += metadata.row_group(group).num_rows
                if rows >= _PIECE_ROWS or group == metadata.num_row_groups - 1:
                    yield _ParquetPiece(path, groups, columns, _stamp(path))
                    groups, rows = [], 0


@dataclass(frozen=True)
class _Derived:
    load: Callable[[], Any]
    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self) -> Any:
        return self.function(self.arguments[0], self.load(), *self.arguments[1:])


class _Room:
    """The bytes that the values derived from one source may still keep in memory."""

    def __init__(self) -> None:
        self._left, self._lock = _CACHE_BYTES, threading.Lock()

    def claim(self, size: int) -> bool:
        with self._lock:
            fits = size <= self._left
            self._left -= size if fits else 0
        return fits

    def free(self, size: int) -> None:
        self._left += size


class Streamed(Partitions):
    """Loads one partition at a time. Derived values are kept while there is room for them."""

    def __init__(self, loaders: Sequence[Callable[[], Any]], room: _Room | None = None) -> None:
        self._loaders, self._room = loaders, room or _Room()
        self._kept: dict[int, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Streamed, (self._loaders,)

    def __del__(self) -> None:
        self._room.free(sum(value.nbytes for value in self._kept.values()))

    def derived(self, function: Callable[..., Any], *arguments: Any) -> "Streamed":
        loaders = [
            _Derived(load, function, (i, *arguments)) for i, load in enumerate(self._loaders)
        ]
        return Streamed(loaders, self._room)

    def _value(self, index: int) -> Any:
        if index in self._kept:
            return self._kept[index]
        value = self._loaders[index]()
        if isinstance(self._loaders[index], _Derived) and self._room.claim(value.nbytes):
            self._kept[index] = value
        return value

    def map(
        self, function: Callable[..., Any], *arguments: Any, only: Sequence[int] | None = None
    ) -> list[Any]:
        indices = range(len(self._loaders)) if only is None else only
        return [function(index, self._value(index), *arguments) for index in indices]


def _on_worker(function: Callable[..., Any], index: int, value: Any, boxed: "_Boxed") -> Any:
    with serial_blas():
        return function(index, value, *boxed.arguments)


@dataclass(frozen=True)
class _Boxed:
    """Keeps Dask from reading the arguments as tasks or keys."""

    arguments: tuple[Any, ...]


class OnWorkers(Partitions):
    """Keeps derived values on the default Dask client's workers, which remake any that are lost."""

    remote = True

    def __init__(self, tasks: Sequence[Any], keep: bool = False) -> None:
        self._tasks, self._keep = tasks, keep
        self._held: tuple[Any, dict[int, Any]] = None, {}

    def __reduce__(self) -> tuple[Any, ...]:
        return OnWorkers, (self._tasks, self._keep)

    def derived(self, function: Callable[..., Any], *arguments: Any) -> "OnWorkers":
        from dask import delayed

        boxed = delayed(_Boxed(arguments), traverse=False)
        step = delayed(_on_worker)
        return OnWorkers(
            [step(function, i, task, boxed) for i, task in enumerate(self._tasks)], True
        )

    def map(
        self, function: Callable[..., Any], *arguments: Any, only: Sequence[int] | None = None
    ) -> list[Any]:
        indices = range(len(self._tasks)) if only is None else only
        if (client := _client()) is None:  # it has closed, or this is another process
            streamed = Streamed([_Computed(task) for task in self._tasks])
            return streamed.map(function, *arguments, only=indices)
        if self._held[0] is not client:
            self._held = client, {}
        values, boxed = self._held[1] if self._keep else {}, _Boxed(arguments)
        if absent := [i for i in indices if i not in values]:
            futures = client.compute([self._tasks[i] for i in absent], optimize_graph=False)
            values.update(zip(absent, futures, strict=True))
        return client.gather(
            [client.submit(_on_worker, function, i, values[i], boxed, pure=False) for i in indices]
        )
