"""Scores a search's batches of points: in this thread, on several, or in other processes."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.runtime import validate
from psomh.runtime.executors import standard_executor
from psomh.runtime.threads import serial_blas, thread_count, with_serial_blas

RemoteScoring = Callable[[Target, list[Floats]], Iterable[Floats]]
"""Scores pieces of a batch somewhere else, and yields their values in order."""
Workers = int | Callable[..., Iterable[Floats]]  # a number of processes, or a function like `map`

_MOST_PIECES = 64  # enough to balance the workers, and few enough that handing out is cheap
_SHARED_SECONDS = 5e-4  # a quicker batch is not worth handing to threads
_BLIND_SECONDS = 0.02  # compiled code may run this long without a chance to notice Ctrl-C
PIECE_ROWS = 8  # enough for a vectorised function to gain, yet a swarm makes several pieces


class Scorer:
    """Call it with a point per row. Use it in a `with` block, which ends its threads.

    With `rows`, a batch is always scored in the same pieces of at least that many rows, so that
    even a target whose rounding depends on the batch gives the same values wherever it runs.
    """

    def __init__(
        self,
        target: Target,
        threads: int,
        remote: RemoteScoring | None = None,
        rows: int | None = None,
        one_blas_thread: bool = False,
    ) -> None:
        self.target = target
        self._threads, self._remote, self._rows = threads, remote, rows
        self._one_blas_thread = one_blas_thread
        self._seconds = math.nan  # for one point, as last measured
        self._pool = ThreadPoolExecutor(max(threads - 1, 1))  # it starts threads only when used

    def __enter__(self) -> "Scorer":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def is_direct(self, count: int) -> bool:
        """Whether a batch of `count` points is best given to the target whole, in this thread."""
        if self._remote is not None or self._rows is not None:
            return False
        if self._threads > 1:
            return self._seconds * count < _SHARED_SECONDS
        return self.target.needs_gil or self._seconds * count < _BLIND_SECONDS

    def __call__(self, points: Floats) -> Floats:
        if self.is_direct(len(points)):
            return self._score_here(points)
        size = max(self._rows or 1, -(-len(points) // _MOST_PIECES))
        pieces = [points[begin : begin + size] for begin in range(0, len(points), size)]
        if self._remote is not None:
            return np.concatenate(list(self._remote(self.target, pieces))).reshape(len(points))
        values = [self._score_here(pieces.pop(0))] if math.isnan(self._seconds) else []
        if self._threads == 1 or len(pieces) < 2 or self._seconds * len(points) < _SHARED_SECONDS:
            return np.concatenate([*values, *[self._score_here(piece) for piece in pieces]])
        return np.concatenate([*values, *self._score_on_threads(pieces)])

    def _score_here(self, points: Floats) -> Floats:
        begun = time.perf_counter()
        values = self.target.log_density(points)
        self._seconds = (time.perf_counter() - begun) / len(points)
        return values

    def _score_on_threads(self, pieces: list[Floats]) -> Iterator[Floats]:
        """This thread and the pool take pieces from one queue; a task each would cost too much."""
        waiting = iter(range(len(pieces)))
        values: dict[int, Floats] = {}

        def work() -> None:
            try:
                for index in waiting:
                    values[index] = self._score_here(pieces[index])
            finally:
                list(waiting)  # after an error, the other threads should stop too

        task = with_serial_blas(work) if self._one_blas_thread else work
        helpers = [self._pool.submit(task) for _ in range(min(self._threads, len(pieces)) - 1)]
        work()
        for helper in helpers:
            helper.result()
        return (values[index] for index in range(len(pieces)))


def _score_serially(target: Target, points: Floats) -> Floats:
    with serial_blas():
        return target.log_density(points)


def through_executor(executor: Executor | None, one_blas_thread: bool) -> RemoteScoring | None:
    """The value of an `executor=` argument. Workers should use BLAS as the caller would."""
    if executor is None:
        return None
    executor = standard_executor(executor)
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}"
        )

    def score(target: Target, pieces: list[Floats]) -> list[Floats]:
        task = partial(_score_serially, target) if one_blas_thread else target.log_density
        futures = [executor.submit(task, piece) for piece in pieces]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    return score


_resident: list[Target] = []
"""In a worker process, the target that it was started with."""


def _keep_resident(target: Target) -> None:
    _resident.append(target)


def _score_resident(points: Floats) -> Floats:
    return _resident[-1].log_density(points)


@contextmanager
def through_workers(workers: Workers, target: Target) -> Iterator[RemoteScoring | None]:
    """The value of a `workers=` argument. New processes receive the target once."""
    if callable(workers):
        yield lambda target, pieces: workers(target.log_density, pieces)
        return
    count = thread_count(None) if workers == -1 else validate.integer("workers", workers)
    if count == 1:
        yield None
        return
    from concurrent.futures import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, initializer=_keep_resident, initargs=(target,))
    try:
        yield lambda _, pieces: pool.map(_score_resident, pieces)
    finally:
        pool.shutdown(cancel_futures=True)
