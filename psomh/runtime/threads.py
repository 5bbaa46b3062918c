"""Python threads around kernels that release the GIL."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from psomh._core.stream import Cancelled
from psomh.runtime.forks import SharedSetting
from psomh.runtime.limits import usable_cores
from psomh.runtime.validate import integer

if TYPE_CHECKING:
    from threadpoolctl import LibController

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")
POLL_SECONDS = 0.05  # the longest that a waiting thread goes without looking for Ctrl-C
_MOST_THREADS = 256  # a mistaken `threads=` must not exhaust the system's threads


def thread_count(threads: int | None) -> int:
    """The value of a `threads=` argument; by default, the cores this process may use."""
    return usable_cores() if threads is None else min(integer("threads", threads), _MOST_THREADS)


@cache
def _blas_libraries() -> "list[LibController]":
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the search for libraries)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: "LibController", count: int) -> None:
    """Recent threadpoolctl heeds only the thread that first set a limit, until that is cleared."""
    clear = getattr(library, "clear_controlling_thread", lambda force: None)
    clear(force=True)
    library.set_num_threads(count)
    clear(force=False)


def _limit_blas() -> Callable[[], None]:
    """Limit each library that has several threads, and return a function that undoes it."""
    counts = [(each, each.get_num_threads() or 1) for each in _blas_libraries()]
    changed = [(library, count) for library, count in counts if count > 1]
    for library, _ in changed:
        _set_threads(library, 1)

    def undo() -> None:
        for library, count in changed:
            _set_threads(library, count)

    return undo


_ONE_BLAS_THREAD = SharedSetting(_limit_blas)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, lest its threads compete with ours or change the rounding."""
    with _ONE_BLAS_THREAD.held():
        # MKL, and OpenBLAS on OpenMP, may keep a limit for each calling thread. With the OpenBLAS
        # of the wheels, nothing is left to limit here.
        undo = _limit_blas()
        try:
            yield
        finally:
            undo()


def with_serial_blas(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run all of `function` under `serial_blas`. For public functions that do linear algebra."""

    @wraps(function)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with serial_blas():
            return function(*arguments, **options)

    return guarded


def run_workers(work: Callable[[threading.Event], None], threads: int) -> None:
    """Run `work(stop)` on `threads` threads, this one included, and wait for all of them.

    The first exception, Ctrl-C included, sets `stop` and is raised again here.
    """
    stop = threading.Event()
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            with serial_blas():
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
