"""The verbs `minimize` and `maximize`, and `Optimizer` for those who score points themselves."""

import inspect
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.callables import as_target
from psomh._typing import Floats, Seed
from psomh.optimize.scoring import PIECE_ROWS, Scorer, Workers, through_executor, through_workers
from psomh.optimize.search_space import Box, make_space
from psomh.optimize.swarm.search import Search, StoppingRules
from psomh.runtime import validate
from psomh.runtime.method_table import Method
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import thread_count

if TYPE_CHECKING:
    from scipy import LowLevelCallable
    from scipy.optimize import OptimizeResult

_SCIPY_ARGUMENTS = ("jac", "hess", "hessp", "constraints", "disp", "maxiter", "maxfev")


@dataclass(frozen=True)
class _Maximised:
    """How `maximize` hands its function to `minimize`."""

    function: object


def minimize(
    fun: "Callable[..., ArrayLike] | LowLevelCallable",
    x0: ArrayLike | Box | None = None,
    *,
    bounds: Box | None = None,
    init: Box | None = None,
    method: str | Method = "auto",
    args: object = (),
    batch: bool = False,
    max_evals: int | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    stall: int | None = None,
    tol: float | None = None,
    polish: bool = False,
    callback: Callable[["OptimizeResult"], object] | None = None,
    seed: Seed = None,
    threads: int | None = 1,
    workers: Workers = 1,
    executor: Executor | None = None,
    **from_scipy: Any,
) -> "OptimizeResult":
    """Search for the global minimum of `fun`, without derivatives. NaN counts as worst.

    Args:
        fun: `fun(x, *args)`; or a `scipy.LowLevelCallable`, numba cfunc or ctypes function of
            signature `double (int n, double *x)`, with an optional last `void *`.
        x0: A first guess. Bounds are accepted in this position too.
        bounds: A `(low, high)` pair for each coordinate, with None for an open end, or a
            `scipy.optimize.Bounds`. `fun` is never called outside them.
        init: `(low, high)`, the corners of the box in which the search starts.
        method: "auto", the name of a swarm, or a `Method` with settings.
        args: Further arguments of `fun`.
        batch: `fun` takes a point per row, and returns a value per row.
        max_evals: Never exceeded. With no other budget, 1000 per coordinate and at least 10,000.
        max_iter: Batches of points after the first.
        max_time: Seconds, checked after each iteration.
        target: Stop at this value or better.
        stall: Stop after this many iterations that together gain no more than `tol`.
        tol: By default 0. Given alone, it sets `stall` to 100.
        polish: Follow a named swarm with BFGS, within `max_evals`. "auto" always polishes.
        callback: Receives `x`, `fun`, `nfev` and `nit` in an `OptimizeResult` after each
            iteration. It stops the search by returning True or raising `StopIteration`.
            Any other value that it returns is ignored.
        seed: One seed gives the same result for any threads, workers or executor.
        threads: For a thread-safe `fun` that releases the GIL; None for every core.
        workers: Processes for a slow Python `fun`; -1 for every core; or a function like `map`.
        executor: A `concurrent.futures` executor or a Dask client, to score the points.
        **from_scipy: What `scipy.optimize.minimize(..., method=psomh.minimize)` passes on.

    Returns:
        SciPy's `OptimizeResult`, which also has `stop`, the rule that ended the search, and
        `history`: arrays of "evaluations", "best", "rate" and "tuning" by iteration.

    Example:
        >>> result = psomh.minimize(lambda x: np.sum((x - 1) ** 2), bounds=[(-5, 5)] * 2, seed=1)
        >>> result.x.round(3)
        array([1., 1.])
    """
    sign, function = (-1.0, fun.function) if isinstance(fun, _Maximised) else (1.0, fun)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    if executor is not None and workers != 1:
        raise ValueError("give workers or executor, not both")
    for name in from_scipy:
        if name not in _SCIPY_ARGUMENTS:
            hint = validate.suggestion(name, inspect.signature(minimize).parameters)
            raise TypeError(f"unexpected keyword argument {name!r}.{hint}")
    if from_scipy.get("constraints"):
        raise ValueError("constraints are not supported, other than bounds")
    if callback is not None and "constraints" in from_scipy:  # SciPy always passes that argument
        callback = _scipy_callback(callback)
    max_evals, max_iter = from_scipy.get("maxfev", max_evals), from_scipy.get("maxiter", max_iter)
    rules = StoppingRules(max_evals, max_iter, max_time, target, stall, tol)
    space = make_space(bounds, init, x0)
    search = Search(method, space, rules, polish, sign, Seeds.from_user(seed))
    args = args if isinstance(args, tuple) else (args,)
    objective = as_target(function, space.dim, batch=batch, args=args)
    threads = thread_count(threads)
    with through_workers(workers, objective) as remote:
        remote = remote or through_executor(executor, one_blas_thread=False)
        rows = PIECE_ROWS if batch and (remote or threads > 1) else None
        with Scorer(objective, threads, remote, rows) as scorer:
            search.run(scorer, callback)
    return search.result()


def maximize(
    fun: "Callable[..., ArrayLike] | LowLevelCallable", x0: ArrayLike | Box | None = None,
    **options: Any,
) -> "OptimizeResult":  # fmt: skip
    """Search for the global maximum of `fun`, as `minimize` does for the minimum.

    Args:
        fun, x0: As for `minimize`.
        **options: Any other argument of `minimize`.

    Returns:
        As for `minimize`. The result's `fun`, like `target`, has the function's own sign.

    Example:
        >>> round(psomh.maximize(lambda x: 3 - x @ x, bounds=[(-5, 5)] * 2, seed=1).fun, 6)
        3.0
    """
    return minimize(_Maximised(fun), x0, **options)


def _scipy_callback(callback: Callable[..., object]) -> Callable[["OptimizeResult"], object]:
    """SciPy gives a callback the whole result only if it asks for that by name."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)


class Optimizer:
    """The search of `minimize`, for points that you score yourself: `ask`, then `tell`.

    One seed gives the same points as in `minimize`. An optimiser can be pickled at any moment;
    `max_time` then starts afresh when it is loaded.

    Args:
        x0, bounds, init, method, polish, seed: As for `minimize`.
        max_evals, max_iter, max_time, target, stall, tol: The stopping rules of `minimize`.
        maximize: Search for the greatest value.

    Example:
        >>> optimizer = psomh.Optimizer(bounds=[(-5, 5)] * 2, max_evals=500, seed=1)
        >>> while not optimizer.done:
        ...     optimizer.tell([x @ x for x in optimizer.ask()])
        >>> optimizer.result.fun < 1e-6
        True
    """

    def __init__(
        self,
        x0: ArrayLike | Box | None = None,
        *,
        bounds: Box | None = None,
        init: Box | None = None,
        method: str | Method = "auto",
        maximize: bool = False,
        max_evals: int | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        target: float | None = None,
        stall: int | None = None,
        tol: float | None = None,
        polish: bool = False,
        seed: Seed = None,
    ) -> None:
        rules = StoppingRules(max_evals, max_iter, max_time, target, stall, tol)
        space, sign = make_space(bounds, init, x0), -1.0 if maximize else 1.0
        begin = partial(Search, method, space, rules, polish, sign, Seeds.from_user(seed))
        self.__setstate__((begin, [], False))

    def __getstate__(self) -> tuple[Callable[[], Search], list[Floats], bool]:
        return self._begin, self._told, self._asked is not None

    def __setstate__(self, state: tuple[Callable[[], Search], list[Floats], bool]) -> None:
        """A search is fixed by its seed and the values it was told, so replay those."""
        self._begin, told, asked = state
        self._search = self._begin()
        self._told: list[Floats] = []
        self._asked: Floats | None = None
        for values in told:
            self.ask()
            self.tell(values)
        if asked:
            self.ask()

    @property
    def done(self) -> bool:
        """Whether a stopping rule has been met."""
        return self._search.stop is not None

    @property
    def result(self) -> "OptimizeResult":
        """The result so far."""
        return self._search.result()

    def ask(self) -> Floats:
        """The points to score next; the same ones until `tell` is called.

        Returns:
            A point in each row.

        Example:
            >>> psomh.Optimizer(bounds=[(0, 1)] * 3, method="pso").ask().shape
            (40, 3)
        """
        if self.done:
            raise RuntimeError(f"the search has ended on {self._search.stop}; check `done` first")
        if self._asked is None:
            self._asked = self._search.ask()
        return self._asked.copy()

    def tell(self, values: ArrayLike) -> None:
        """Take in the objective's values.

        Args:
            values: One for each point that `ask` returned, in the same order.

        Example:
            >>> optimizer = psomh.Optimizer(bounds=[(0, 1)] * 3)
            >>> optimizer.tell(optimizer.ask().sum(axis=1))
        """
        if self._asked is None:
            raise RuntimeError("call ask before tell")
        array = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan).ravel()
        if len(array) != len(self._asked):
            raise ValueError(f"values must have {len(self._asked)} entries, not {len(array)}")
        self._asked = None
        self._told.append(array)
        self._search.tell(array)
