"""Partitions of a table, streamed from disk or kept on Dask workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Generic, NoReturn, TypeVar, TypeVarTuple

import numpy as np

from psomh._typing import Table
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import ProcessLock
from psomh.runtime.limits import usable_memory
from psomh.runtime.threads import serial_blas
from psomh.tables.in_memory import read_columns
from psomh.tables.typed_column import Column, column_hint, concatenated

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

Value = TypeVar("Value")
Result = TypeVar("Result")
Extra = TypeVarTuple("Extra")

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


@contextmanager
def in_partition(index: int) -> Iterator[None]:
    """Add to an error which partition it is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = (f"in partition {index}, {error}",)
        raise


def refuse_whole_table() -> NoReturn:
    raise NotApplicableError(
        "this needs the model's rows in memory, and they are partitioned. Pass a table of "
        "rows to predict, or fit a sample of the data."
    )


def dask_partitions(data: Table, names: list[str]) -> Partitions[Table]:
    """A Dask dataframe, as pandas DataFrames that have the named columns."""
    keys = {str(key): key for key in data.columns}
    for name in names:
        if name not in keys and name != data.index.name:
            raise ValueError(f"the data have no column {name!r}.{column_hint(name, keys)}")
    tasks = data[[keys[name] for name in names if name in keys]].to_delayed()
    return _computed_here(tasks) if _client() is None else OnWorkers(tasks)


def gathered(data: Table, names: list[str]) -> Table:
    """The named columns of a Dask dataframe, in memory."""
    if not names:
        return {"": np.zeros(len(data))}
    parts = dask_partitions(data, names).map(_typed_columns, names)
    return {name: concatenated(name, [part[name] for part in parts]) for name in names}


def _typed_columns(index: int, table: Table, names: list[str]) -> dict[str, Column]:
    return read_columns(table, names)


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
