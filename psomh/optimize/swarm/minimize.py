"""The verbs `minimize` and `maximize`, and `Optimizer` for those who score points themselves."""

import inspect
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.callables import as_target
from psomh._typing import Floats, Seed
from psomh.optimize.scoring import Scorer, through_executor, through_workers
from psomh.optimize.search_space import is_bounds, make_space
from psomh.optimize.swarm.search import Search
from psomh.optimize.swarm.search_setup import Limits, SearchSetup, progress_of
from psomh.runtime import validate
from psomh.runtime.method_table import Method
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import thread_count

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPY_ARGUMENTS = ("jac", "hess", "hessp", "constraints", "disp", "maxiter", "maxfev")
_STALL_WITH_TOL = 100
_BATCH_ROWS = 8


def minimize(
    fun: Any,
    x0: Any = None,
    *,
    bounds: Any = None,
    init: Any = None,
    method: str | Method = "auto",
    args: Any = (),
    batch: bool = False,
    max_evals: int | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    stall: int | None = None,
    tol: float | None = None,
    polish: bool = False,
    callback: Callable[[Any], Any] | None = None,
    seed: Seed = None,
    threads: int | None = 1,
    workers: Any = 1,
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
        seed: One seed gives the same result for any threads, workers or executor.
        threads: For a thread-safe `fun` that releases the GIL; None for every core.
        workers: Processes for a slow Python `fun`; -1 for every core; or a function like `map`.
        executor: Score the points there.
        **from_scipy: What `scipy.optimize.minimize(..., method=psomh.minimize)` passes on.

    Returns:
        SciPy's `OptimizeResult`, which also has `stop`, the rule that ended the search, and
        `history`: arrays of "evaluations", "best", "rate" and "tuning" by iteration.
    """
    return _optimize(1.0, **locals())


def maximize(fun: Any, x0: Any = None, **options: Any) -> "OptimizeResult":
    """`minimize`, with the same options, for the greatest value. `fun` keeps its own sign."""
    arguments = inspect.signature(minimize).bind(fun, x0, **options)
    arguments.apply_defaults()
    return _optimize(-1.0, **arguments.arguments)


def _optimize(
    sign: float,
    *,
    fun: Any,
    args: Any,
    batch: bool,
    callback: Callable[[Any], Any] | None,
    threads: int | None,
    workers: Any,
    executor: Executor | None,
    from_scipy: dict[str, Any],
    **options: Any,
) -> "OptimizeResult":
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    if executor is not None and workers != 1:
        raise ValueError("give workers or executor, not both")
    job = _job(sign, **(options | _scipy_options(from_scipy)))
    search = job.search()
    args = args if isinstance(args, tuple) else (args,)
    objective = as_target(fun, job.space.dim, batch=batch, args=args)
    if callback is not None and "constraints" in from_scipy:
        callback = _scipy_callback(callback)
    threads = thread_count(threads)
    with through_workers(workers, objective) as spread:
        spread = spread or through_executor(executor)
        rows = _BATCH_ROWS if batch and (spread or threads > 1) else None
        with Scorer(objective, threads, spread, rows) as scorer:
            search.run(scorer, callback and partial(_wants_stop, callback, search))
    return job.result(search)


def _job(
    sign: float,
    *,
    x0: Any,
    bounds: Any,
    init: Any,
    method: str | Method,
    stall: int | None,
    tol: float | None,
    polish: bool,
    seed: Seed,
    **budgets: Any,
) -> SearchSetup:
    if bounds is None and is_bounds(x0):
        x0, bounds = None, x0
    if stall is None and tol is not None:
        stall = _STALL_WITH_TOL
    limits = Limits(stall=stall, tol=0.0 if tol is None else tol, **budgets)
    return SearchSetup(
        method, make_space(bounds, init, x0), limits, polish, sign, Seeds.from_user(seed)
    )


def _scipy_options(given: dict[str, Any]) -> dict[str, Any]:
    """Derivatives are not needed, and SciPy's spellings of the budgets are understood."""
    for name in given:
        if name not in _SCIPY_ARGUMENTS:
            hint = validate.suggestion(name, inspect.signature(minimize).parameters)
            raise TypeError(f"unexpected keyword argument {name!r}.{hint}")
    if given.get("constraints"):
        raise ValueError("constraints are not supported, other than bounds")
    spellings = {"maxiter": "max_iter", "maxfev": "max_evals"}
    return {ours: given[theirs] for theirs, ours in spellings.items() if theirs in given}


def _scipy_callback(callback: Callable[..., Any]) -> Callable[[Any], Any]:
    """SciPy gives a callback the whole result only if it asks for that by name."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)


def _wants_stop(callback: Callable[[Any], Any], search: Search) -> bool:
    try:
        return bool(callback(progress_of(search)))
    except StopIteration:
        return True


class Optimizer:
    """The search of `minimize`, for points that you score yourself: `ask`, then `tell`.

    The options are those of `minimize`, and one seed gives the same points. An optimiser can be
    pickled at any moment; `max_time` then starts afresh when it is loaded.
    """

    def __init__(
        self,
        x0: Any = None,
        *,
        bounds: Any = None,
        init: Any = None,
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
        options = {name: value for name, value in locals().items() if name != "self"}
        self.__setstate__((_job(-1.0 if options.pop("maximize") else 1.0, **options), [], False))

    def __getstate__(self) -> tuple[SearchSetup, list[Floats], bool]:
        return self._job, self._told, self._asked is not None

    def __setstate__(self, state: tuple[SearchSetup, list[Floats], bool]) -> None:
        """A search is fixed by its seed and the values it was told, so replay those."""
        self._job, told, asked = state
        self._search = self._job.search()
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
        return self._job.result(self._search)

    def ask(self) -> Floats:
        """The points to score next, one per row; the same ones until `tell` is called."""
        if self.done:
            raise RuntimeError(f"the search has ended on {self._search.stop}; check `done` first")
        if self._asked is None:
            self._asked = self._search.ask()
        return self._asked.copy()

    def tell(self, values: ArrayLike) -> None:
        """The objective's value at each point that `ask` returned, in the same order."""
        if self._asked is None:
            raise RuntimeError("call ask before tell")
        array = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan).ravel()
        if len(array) != len(self._asked):
            raise ValueError(f"values must have {len(self._asked)} entries, not {len(array)}")
        self._asked = None
        self._told.append(array)
        self._search.tell(array)
