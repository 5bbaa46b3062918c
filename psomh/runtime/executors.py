"""Runs tasks on a `concurrent.futures` executor or a Dask client."""

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Protocol, TypeVar, runtime_checkable

from psomh._core.stream import Cancelled
from psomh.runtime.forks import ProcessLock, cached_property
from psomh.runtime.state_pickling import StatePickler
from psomh.runtime.threads import POLL_SECONDS, serial_blas, with_serial_blas

Result = TypeVar("Result")
_CACHED_CONTEXTS = 4  # in each worker: enough for a few fits at once, without hoarding models
_cache: OrderedDict[str, StatePickler] = OrderedDict()
_cache_lock = ProcessLock()


@runtime_checkable
class DaskClient(Protocol):
    def get_executor(self, pure: bool) -> Executor: ...
    def nthreads(self) -> dict[str, int]: ...


def standard_executor(executor: Executor | DaskClient) -> Executor:
    """A Dask client as an executor; any other executor as it is.

    A client's own `submit` takes equal calls for one task, so that to cancel one cancels the other.
    """
    return executor.get_executor(pure=False) if isinstance(executor, DaskClient) else executor


class RemoteCaller:
    """Calls `function(context, *arguments)` on the value of an `executor=` argument.

    The context, which may be large, goes to a worker only when that worker reports that it does
    not have it. So a worker that is new, or has restarted, needs no special care.
    """

    capacity: int
    """How many tasks the executor can run at once; 0 if it does not say."""

    def __init__(self, executor: object, context: object) -> None:
        if isinstance(executor, DaskClient):
            self._executor = standard_executor(executor)
            self.capacity = sum(executor.nthreads().values())
        elif isinstance(executor, Executor):  # which has no public count of its workers
            self._executor, self.capacity = executor, getattr(executor, "_max_workers", 0)
        else:
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
            )
        self._pickler, self._token = StatePickler(context), uuid.uuid4().hex

    @cached_property
    def _pickled_context(self) -> bytes:
        try:
            from cloudpickle import dumps  # it handles lambdas, and comes with Dask
        except ImportError:
            from pickle import dumps
        try:
            return dumps(self._pickler)
        except (pickle.PicklingError, AttributeError, TypeError, ValueError) as error:
            raise TypeError(
                f"executor= needs a model that can be pickled, and this one cannot: {error}. "
                "Define its functions at the top level of a module, or install cloudpickle."
            ) from error

    def call(
        self, stop: threading.Event, function: Callable[..., Result], *arguments: object
    ) -> Result:
        submit = self._executor.submit
        if isinstance(self._executor, ThreadPoolExecutor):
            return _result(submit(with_serial_blas(function), self._pickler.root, *arguments), stop)
        task = partial(_call_on_worker, self._token, function, self._pickler.dumps(arguments))
        answer = _result(submit(task, None), stop)
        while answer is None:
            answer = _result(submit(task, self._pickled_context), stop)
        return self._pickler.loads(answer)


def _result(future: Future[Result], stop: threading.Event) -> Result:
    """Wait in short spells, so that Ctrl-C and `stop` are noticed."""
    try:
        while not wait([future], timeout=POLL_SECONDS).done:
            if stop.is_set():
                raise Cancelled
    except BaseException:
        future.cancel()
        raise
    return future.result()


def _call_on_worker(
    token: str, function: Callable[..., object], arguments: bytes, context: bytes | None
) -> bytes | None:
    """The pickled result, or None if this worker must be sent the context that `token` names."""
    with _cache_lock.held():
        if token not in _cache:
            if context is None:
                return None
            _cache[token] = pickle.loads(context)
            if len(_cache) > _CACHED_CONTEXTS:
                _cache.popitem(last=False)
        _cache.move_to_end(token)
        pickler = _cache[token]
    with serial_blas():
        return pickler.dumps(function(pickler.root, *pickler.loads(arguments)))
