"""Runs tasks on a `concurrent.futures` executor or a Dask client."""

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from functools import cached_property, partial
from typing import Any

from psomh._core.stream import Cancelled
from psomh.runtime.state_pickling import Freezer, shared_objects
from psomh.runtime.threads import serial_blas

_KEPT = 4
"""How many contexts a worker remembers."""
_known: OrderedDict[str, Freezer] = OrderedDict()
_lock = threading.Lock()


def is_dask_client(executor: object) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "scheduler_info")


def as_executor(executor: Any) -> Executor:
    """The value of an `executor=` argument."""
    if is_dask_client(executor):
        return executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    return executor


def capacity(executor: Any) -> int:
    """How many tasks the executor can run at once; 0 if it does not say."""
    if is_dask_client(executor):
        return sum(executor.nthreads().values())
    return getattr(executor, "_max_workers", 0)


def result_of(future: Future[Any], stop: threading.Event | None = None) -> Any:
    """Wait in short spells, so that Ctrl-C and `stop` are noticed."""
    try:
        while not wait([future], timeout=0.1).done:
            if stop is not None and stop.is_set():
                raise Cancelled
    except BaseException:
        future.cancel()
        raise
    return future.result()


def _dumps(value: object) -> bytes:
    try:
        from cloudpickle import dumps  # it handles lambdas, and comes with Dask
    except ImportError:
        from pickle import dumps
    try:
        return dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            f"executor= needs a model that can be pickled, and this one cannot: {error}. Define "
            "its functions at the top level of a module, or install cloudpickle."
        ) from error


class Remote:
    """Calls `function(context, *arguments)` on an executor.

    The context, which may be large, goes to a worker only when that worker reports that it does
    not have it. So a worker that is new, or has restarted, needs no special care.
    """

    def __init__(self, executor: Any, context: object) -> None:
        self._executor, self._context = as_executor(executor), context
        self._freezer, self._token = Freezer(shared_objects(context)), uuid.uuid4().hex

    @cached_property
    def _payload(self) -> bytes:
        return _dumps(self._freezer)

    def call(self, stop: threading.Event, function: Callable[..., Any], *arguments: Any) -> Any:
        if isinstance(self._executor, ThreadPoolExecutor):
            return result_of(self._executor.submit(function, self._context, *arguments), stop)
        task = partial(_serve, self._token, function, self._freezer.freeze(arguments))
        answer = result_of(self._executor.submit(task, None), stop)
        if answer is None:
            answer = result_of(self._executor.submit(task, self._payload), stop)
        return self._freezer.thaw(answer)


def _serve(
    token: str, function: Callable[..., Any], arguments: bytes, payload: bytes | None
) -> bytes | None:
    with _lock:
        if token not in _known:
            if payload is None:
                return None
            _known[token] = pickle.loads(payload)
            if len(_known) > _KEPT:
                _known.popitem(last=False)
        _known.move_to_end(token)
        freezer = _known[token]
    with serial_blas():
        return freezer.freeze(function(freezer.shared[""], *freezer.thaw(arguments)))
