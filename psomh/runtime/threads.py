"""Python threads around kernels that release the GIL."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from psomh._core.stream import Cancelled
from psomh.runtime.limits import usable_cores
from psomh.runtime.validate import integer

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
POLL_SECONDS = 0.05  # the longest that a waiting thread goes without looking for Ctrl-C
_MOST_THREADS = 256  # a mistaken `threads=` must not exhaust the system's threads


def thread_count(threads: int | None) -> int:
    """The value of a `threads=` argument; by default, the cores this process may use."""
    return usable_cores() if threads is None else min(integer("threads", threads), _MOST_THREADS)


@cache
def _blas_controller() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the search for libraries)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """The limit is global to the process, so concurrent fits share one and count its users."""

    lock = threading.Lock()
    users = 0
    restore: Callable[[], None]


if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread holds
    os.register_at_fork(
        before=_BlasLimit.lock.acquire,
        after_in_parent=_BlasLimit.lock.release,
        after_in_child=_BlasLimit.lock.release,
    )


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, lest its threads compete with ours or change the rounding."""
    with _BlasLimit.lock:
        if _BlasLimit.users == 0:
            limiter = _blas_controller().limit(limits=1, user_api="blas")
            _BlasLimit.restore = limiter.restore_original_limits
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if _BlasLimit.users == 0:
                _BlasLimit.restore()


def run_workers(work: Callable[[threading.Event], None], threads: int) -> None:
    """Run `work(stop)` on `threads` threads, this one included, and wait for all of them.

    The first exception, Ctrl-C included, sets `stop` and is raised again here.
    """
    stop = threading.Event()
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            work(stop)
        except Cancelled:
            pass
        except BaseException as error:
            errors.append(error)
            stop.set()

    helpers = [threading.Thread(target=guarded, daemon=True) for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        guarded()
        for helper in helpers:
            while helper.is_alive():
                helper.join(POLL_SECONDS)  # an untimed join cannot be interrupted on Windows
    finally:
        stop.set()
        for helper in helpers:
            if helper.is_alive():
                helper.join()
    if errors:
        raise errors[0]


def parallel_map(
    function: Callable[[Item, threading.Event], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """`function(item, stop)` for each item, in the items' order."""
    results: dict[int, Result] = {}
    waiting, lock = iter(range(len(items))), threading.Lock()

    def work(stop: threading.Event) -> None:
        while not stop.is_set():
            with lock:
                index = next(waiting, None)
            if index is None:
                return
            results[index] = function(items[index], stop)

    run_workers(work, max(1, min(threads, len(items))))
    return [results[index] for index in range(len(items))]
