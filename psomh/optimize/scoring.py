"""The one function that maps a batch of points to values, here or elsewhere."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.runtime import validate
from psomh.runtime.threads import thread_count

Spread = Callable[[Target, list[Floats]], Iterable[Floats]]
"""Scores pieces of a batch somewhere else, and yields their values in order."""

_MOST_PIECES = 64
_SHARED_SECONDS = 5e-4
"""A quicker batch than this is not worth handing to threads."""
_BLIND_SECONDS = 0.02
"""Compiled code may run this long without a chance to notice Ctrl-C."""


class Scorer:
    """Call it with a point per row. Use it in a `with` block, which ends its threads.

    With `rows`, a batch is always scored in the same pieces of at least that many rows, so that
    even a target whose rounding depends on the batch gives the same values wherever it runs.
    """

    def __init__(
        self, target: Target, threads: int, spread: Spread | None = None, rows: int | None = None
    ) -> None:
        self.target = target
        self._threads, self._spread, self._rows = threads, spread, rows
        self._pace = math.nan  # seconds per point, as last measured
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> "Scorer":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def direct(self, count: int) -> bool:
        """Whether a batch of `count` points is best given straight to the target."""
        if self._spread is not None or self._rows is not None:
            return False
        if self._threads > 1:
            return self._pace * count < _SHARED_SECONDS
        return self.target.needs_gil or self._pace * count < _BLIND_SECONDS

    def __call__(self, points: Floats) -> Floats:
        if self.direct(len(points)):
            return self._score_here(points)
        size = max(self._rows or 1, -(-len(points) // _MOST_PIECES))
        pieces = [points[begin : begin + size] for begin in range(0, len(points), size)]
        if self._spread is not None:
            return np.concatenate(list(self._spread(self.target, pieces))).reshape(len(points))
        values = [self._score_here(pieces.pop(0))] if math.isnan(self._pace) else []
        if self._threads == 1 or len(pieces) < 2 or self._pace * len(points) < _SHARED_SECONDS:
            return np.concatenate([*values, *[self._score_here(piece) for piece in pieces]])
        return np.concatenate([*values, *self._score_on_threads(pieces)])

    def _score_here(self, points: Floats) -> Floats:
        begun = time.perf_counter()
        values: Floats = self.target.log_density(points)
        self._pace = (time.perf_counter() - begun) / len(points)
        return values

    def _score_on_threads(self, pieces: list[Floats]) -> Iterator[Floats]:
        """This thread and the pool take pieces from one queue; a task each would cost too much."""
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self._threads - 1)
        waiting = iter(range(len(pieces)))
        values: dict[int, Floats] = {}

        def work() -> None:
            try:
                for index in waiting:
                    values[index] = self._score_here(pieces[index])
            finally:
                list(waiting)  # after an error, the other threads should stop too

        helpers = [self._pool.submit(work) for _ in range(min(self._threads, len(pieces)) - 1)]
        work()
        for helper in helpers:
            helper.result()
        return (values[index] for index in range(len(pieces)))


def _score(target: Target, points: Floats) -> Floats:
    values: Floats = target.log_density(points)
    return values


def through_map(mapper: Callable[..., Iterable[Floats]]) -> Spread:
    """Send the target with each piece, through anything that behaves like `map`."""
    return lambda target, pieces: mapper(partial(_score, target), pieces)


def through_executor(executor: Any) -> Spread | None:
    """The value of an `executor=` argument."""
    if executor is None:
        return None
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")

    def spread(target: Target, pieces: list[Floats]) -> list[Floats]:
        futures = [executor.submit(_score, target, piece) for piece in pieces]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    return spread


_resident: list[Target] = []
"""In a worker process, the target that it was started with."""


def _settle_in(target: Target) -> None:
    _resident.append(target)


def _score_resident(points: Floats) -> Floats:
    return _score(_resident[-1], points)


@contextmanager
def through_workers(workers: Any, target: Target) -> Iterator[Spread | None]:
    """The value of a `workers=` argument. New processes receive the target once."""
    if callable(workers):
        yield through_map(workers)
        return
    count = thread_count(None) if workers == -1 else validate.integer("workers", workers)
    if count == 1:
        yield None
        return
    from concurrent.futures import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, initializer=_settle_in, initargs=(target,))
    try:
        yield lambda _, pieces: pool.map(_score_resident, pieces)
    finally:
        pool.shutdown(cancel_futures=True)
