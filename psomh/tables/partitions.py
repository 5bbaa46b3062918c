"""Partitions of a table, streamed from disk or kept on Dask workers."""

import glob
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar, TypeVarTuple

from psomh._typing import Table
from psomh.runtime.forks import ProcessLock
from psomh.runtime.limits import usable_memory
from psomh.runtime.threads import serial_blas
from psomh.runtime.validate import suggestion

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

Value = TypeVar("Value")
Result = TypeVar("Result")
Extra = TypeVarTuple("Extra")

_LEAST_ROWS = 500_000
"""Row groups of a file are joined until they have this many rows: each partition has overheads."""
_CACHE_BYTES = 600 << 20
"""The most that is kept of one source's derived values, so that memory has a fixed bound."""
_CACHE_SHARE = 4
"""Where memory is short, one byte in this many: the quarter that draws may not take."""
_bytes_of = attrgetter("nbytes")


class Partitions(Generic[Value]):
    """A sequence of values that may not fit in memory together."""

    remote = False
    """Whether they are on other processes."""

    def derived(
        self, function: Callable[[int, Value, *Extra], Result], *arguments: *Extra
    ) -> "Partitions[Result]":
        """`function(index, value, *arguments)` of each, made when needed. It must have `nbytes`."""
        raise NotImplementedError

    def map(
        self, function: Callable[[int, Value, *Extra], Result], *arguments: *Extra,
        only: Sequence[int] | None = None,
    ) -> list[Result]:  # fmt: skip
        """`function(index, value, *arguments)` of each, or of `only` some, in one round trip."""
        raise NotImplementedError


def open_partitions(data: Table, columns: list[str]) -> Partitions[Table]:
    """A Dask dataframe or Parquet files, as pandas DataFrames of `columns`."""
    if not hasattr(data, "to_delayed"):
        return Streamed(list(_parquet_loaders(data, columns)))
    _check_columns(columns, list(data.columns), "the data have")
    tasks = data[columns].to_delayed()
    return _computed_here(tasks) if _client() is None else OnWorkers(tasks)


def _check_columns(wanted: list[str], present: list[str], subject: str) -> None:
    for name in wanted:
        if name not in present:
            raise ValueError(f"{subject} no column {name!r}.{suggestion(name, map(str, present))}")


def _parquet_files(given: str | os.PathLike[str]) -> list[Path]:
    path = Path(given).absolute()
    if path.is_dir():
        found = [file for file in path.rglob("*") if file.suffix in (".parquet", ".parq", ".pq")]
    else:
        found = [path] if path.exists() else [Path(name) for name in glob.glob(str(path))]
    if not found:
        raise ValueError(f"data must be a table or name Parquet files, and {given!r} names none")
    return sorted(found)


def _parquet_loaders(data: Table, columns: list[str]) -> Iterator[Callable[[], Table]]:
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
                if rows >= _LEAST_ROWS or group == metadata.num_row_groups - 1:
                    yield partial(_read_row_groups, path, groups, columns, path.stat())
                    groups, rows = [], 0


def _read_row_groups(
    path: Path, groups: list[int], columns: list[str], before: os.stat_result
) -> Table:
    from pyarrow.parquet import ParquetFile

    now = path.stat()
    if (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
        raise ValueError(f"{path} has changed since the model was built")
    with ParquetFile(path) as file:
        return file.read_row_groups(groups, columns, use_threads=False).to_pandas(use_threads=False)


@dataclass(frozen=True)
class _PartitionCall(Generic[Result]):
    """A function with its extra arguments, which Dask would otherwise read as tasks or keys."""

    function: Callable[..., Result]
    arguments: tuple[object, ...]

    def after_loading(self, index: int, load: Callable[[], object]) -> Result:
        return self.function(index, load(), *self.arguments)

    def on_worker(self, index: int, value: object) -> Result:
        with serial_blas():
            return self.function(index, value, *self.arguments)


class _CacheBudget:
    """The bytes that the values derived from one source may still keep in memory."""

    def __init__(self) -> None:
        self._left, self._lock = min(_CACHE_BYTES, usable_memory() // _CACHE_SHARE), ProcessLock()

    def claim(self, size: int) -> bool:
        with self._lock.held():
            fits = size <= self._left
            self._left -= size if fits else 0
        return fits

    def free(self, size: int) -> None:
        self._left += size


class Streamed(Partitions[Value]):
    """Loads one partition at a time. With `keep`, values stay in memory while there is room."""

    def __init__(
        self, loaders: Sequence[Callable[[], Value]], keep: bool = False,
        budget: _CacheBudget | None = None,
    ) -> None:  # fmt: skip
        self._loaders, self._keep, self._budget = loaders, keep, budget or _CacheBudget()
        self._kept: dict[int, Value] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Streamed, (self._loaders, self._keep)

    def __del__(self) -> None:
        self._budget.free(sum(map(_bytes_of, self._kept.values())))

    def derived(self, function: Callable[..., Result], *arguments: object) -> Partitions[Result]:
        call = _PartitionCall(function, arguments)
        loaders = [partial(call.after_loading, i, load) for i, load in enumerate(self._loaders)]
        return Streamed(loaders, True, self._budget)

    def _value(self, index: int) -> Value:
        if index in self._kept:
            return self._kept[index]
        value = self._loaders[index]()
        if self._keep and self._budget.claim(_bytes_of(value)):
            self._kept[index] = value
        return value

    def map(
        self, function: Callable[..., Result], *arguments: object, only: Sequence[int] | None = None
    ) -> list[Result]:
        indices = range(len(self._loaders)) if only is None else only
        return [function(index, self._value(index), *arguments) for index in indices]


def _client() -> "Client | None":
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None


def _computed_here(tasks: Sequence["Delayed"]) -> Partitions[Table]:
    return Streamed([partial(task.compute, scheduler="synchronous") for task in tasks])


class OnWorkers(Partitions[Value]):
    """On the default Dask client's workers. With `keep` they hold values, and remake lost ones."""

    remote = True

    def __init__(self, tasks: Sequence["Delayed"], keep: bool = False) -> None:
        self._tasks, self._keep = tasks, keep
        self._client: Client | None = None
        self._futures: dict[int, Future] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return OnWorkers, (self._tasks, self._keep)

    def derived(self, function: Callable[..., Result], *arguments: object) -> Partitions[Result]:
        from dask import delayed

        call = delayed(_PartitionCall(function, arguments), traverse=False)
        run = delayed(_PartitionCall.on_worker)
        return OnWorkers([run(call, i, task) for i, task in enumerate(self._tasks)], keep=True)

    def map(
        self, function: Callable[..., Result], *arguments: object, only: Sequence[int] | None = None
    ) -> list[Result]:
        indices = range(len(self._tasks)) if only is None else only
        if (client := _client()) is None:  # it has closed, or this is another process
            return _computed_here(self._tasks).map(function, *arguments, only=indices)
        if self._client is not client:
            self._futures, self._client = {}, client
        futures = self._futures if self._keep else {}
        # Dask remakes what a worker loses, but `client.restart()` cancels every future.
        if absent := [i for i in indices if i not in futures or futures[i].cancelled()]:
            computed = client.compute([self._tasks[i] for i in absent], optimize_graph=False)
            futures.update(zip(absent, computed, strict=True))
        call, run = _PartitionCall(function, arguments), _PartitionCall.on_worker
        return client.gather([client.submit(run, call, i, futures[i], pure=False) for i in indices])
