"""The one engine behind `minimize` and `Optimizer`: it steps through a plan until a rule is met."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from psomh._core.swarm.cma_es import CmaEs
from psomh._core.swarm.search_population import SearchPopulation, SearchRecord
from psomh._typing import Floats
from psomh.optimize.scoring import Scorer
from psomh.optimize.search_space import SearchSpace
from psomh.optimize.swarm.search_plans import AutoSearch, Planner
from psomh.optimize.swarm.variants import SWARMS, SwarmVariant
from psomh.runtime import validate
from psomh.runtime.method_table import Method, MethodTable
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import serial_blas

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

MINIMIZERS: MethodTable[AutoSearch | SwarmVariant] = MethodTable(
    "psomh.optimize.swarm", {"search_plans": {"auto": "AutoSearch"}, "variants": SWARMS}
)
_EVALS_PER_DIM, _LEAST_EVALS = 1000, 10_000  # by default; enough for "auto" to reach CMA-ES
_STALL_WITH_TOL = 100  # iterations; a swarm often pauses for a few, and then gains again
_POLISH_SHARE = 10  # BFGS from a good point is cheap, so it is left one evaluation in this many
# OpenBLAS starts threads from about this side of a matrix, or these multiplications in a product.
# Below that, to limit it would take longer than the step itself.
_THREADED_DIM, _THREADED_PRODUCT = 64, 1 << 18
_MESSAGES = {
    None: "The search has not ended.",
    "target": "The target was reached.",
    "stall": "The best value stopped improving.",
    "max_evals": "All evaluations were used.",
    "max_iter": "All iterations were used.",
    "max_time": "The time ran out.",
    "polish": "The polish ended.",
    "callback": "The callback stopped the search.",
}


@dataclass(frozen=True)
class StoppingRules:
    """The arguments of `minimize` that have the same names."""

    max_evals: int | None
    max_iter: int | None
    max_time: float | None
    target: float | None
    stall: int | None
    tol: float | None

    def __post_init__(self) -> None:
        for name, least in (("max_evals", 1), ("max_iter", 0), ("stall", 1)):
            if getattr(self, name) is not None:
                validate.integer(name, getattr(self, name), least)
        if self.max_time is not None:
            validate.number("max_time", self.max_time, low=0)
        if self.target is not None:
            validate.number("target", self.target)
        if self.tol is not None:
            validate.number("tol", self.tol, low=0, ends="[)")

    def record(self, dim: int, sign: float) -> SearchRecord:
        """A new record that applies these rules to `sign` times the objective."""
        stall = self.stall or (None if self.tol is None else _STALL_WITH_TOL)
        target = self.target and sign * self.target
        return SearchRecord(dim, **vars(replace(self, stall=stall, target=target)))


def _serial_blas_if(needed: bool) -> AbstractContextManager[None]:
    """For the search's own algebra. The user's objective keeps whatever threads BLAS has."""
    return serial_blas() if needed else nullcontext()


def _is_true(answer: object) -> bool:
    """Python's True or NumPy's, and not any other value that a callback happens to return."""
    if isinstance(answer, np.bool_ | np.ndarray):
        return answer.dtype == bool and answer.size == 1 and bool(answer)
    return answer is True


class Search:
    """Minimises the cost, which is `sign` times the objective."""

    def __init__(
        self,
        method: str | Method,
        space: SearchSpace,
        rules: StoppingRules,
        polish: bool,
        sign: float,
        seeds: Seeds,
    ) -> None:
        _, algorithm = MINIMIZERS.resolve(method)
        if rules.max_evals is None and rules.max_iter is None and rules.max_time is None:
            rules = replace(rules, max_evals=max(_EVALS_PER_DIM * space.dim, _LEAST_EVALS))
        for_swarm, budget = rules, rules.max_evals
        if polish and isinstance(algorithm, SwarmVariant):  # the search outlasts the swarm
            for_swarm = replace(rules, max_evals=budget and budget - budget // _POLISH_SHARE)
            rules = replace(rules, max_iter=None, stall=None, tol=None)
        self._rules, self._sign, self._record = rules, sign, rules.record(space.dim, sign)
        self._dim = space.dim
        planner = Planner(space, self._record, seeds.stream())
        if isinstance(algorithm, SwarmVariant):
            self._plan = planner.swarm(algorithm, for_swarm.record(space.dim, sign), polish)
        else:
            self._plan = planner.portfolio()
        self._ending: str | None = None  # what the plan returned, or "callback"
        self._resume()

    @property
    def stop(self) -> str | None:
        """Why the search has ended, or None."""
        return self._record.stop or self._ending

    def _resume(self, costs: Floats | None = None) -> None:
        if self.stop:
            return
        try:
            with np.errstate(all="ignore"), _serial_blas_if(self._dim >= _THREADED_DIM):
                self._request = next(self._plan) if costs is None else self._plan.send(costs)
        except StopIteration as end:
            self._ending = end.value

    def _large_algebra(self) -> bool:
        """Whether BLAS might use threads on the current population, and so change its rounding."""
        request, dim = self._request, self._dim
        if not isinstance(request, CmaEs):
            return False
        return dim >= _THREADED_DIM or request.size * dim * dim >= _THREADED_PRODUCT

    def ask(self) -> Floats:
        request = self._request
        with _serial_blas_if(self._large_algebra()):
            points = request.ask() if isinstance(request, SearchPopulation) else request
        self._asked = points[: self._record.max_evals - self._record.evaluations]
        return self._asked

    def tell(self, values: Floats) -> None:
        costs = self._sign * values
        if isinstance(self._request, SearchPopulation):
            with _serial_blas_if(self._large_algebra()):
                self._request.tell(costs, self._record)
            if self._request.finished:
                self._resume()
        else:
            self._record.add_batch(np.ascontiguousarray(self._asked), costs)
            self._resume(np.fmin(costs, np.inf))

    def run(self, scorer: Scorer, callback: Callable[["OptimizeResult"], object] | None) -> None:
        """Go on to the end, or until `callback` returns True or raises `StopIteration`."""
        while not self.stop:
            request, whole = self._request, callback is None and not self._large_algebra()
            if whole and isinstance(request, SearchPopulation) and scorer.is_direct(request.size):
                request.run(scorer.target, self._sign, self._record)  # the compiled loop
                self._resume()
                continue
            self.tell(scorer(self.ask()))
            try:
                if callback is not None and _is_true(callback(self._progress())):
                    self._ending = "callback"
            except StopIteration:
                self._ending = "callback"

    def _progress(self) -> "OptimizeResult":
        """The fields of a result that are cheap enough to make after each iteration."""
        from scipy.optimize import OptimizeResult

        record = self._record
        value, iterations = self._sign * record.cost, max(record.batches - 1, 0)
        return OptimizeResult(x=record.point, fun=value, nfev=record.evaluations, nit=iterations)

    def result(self) -> "OptimizeResult":
        result, (status, message) = self._progress(), self._verdict()
        result.update(success=status == 0, status=status, message=message, stop=self.stop)
        result.update(history=self._record.history(self._sign))
        return result

    def _verdict(self) -> tuple[int, str]:
        """The result's `status` and `message`."""
        cost, evaluations = self._record.cost, self._record.evaluations
        if evaluations and cost == math.inf:
            return 2, f"The objective was not finite at any of {evaluations} points."
        if cost == -math.inf:
            return 3, f"The objective is unbounded: it returned {self._sign * cost}."
        if self.stop in (None, "callback"):
            return 99, _MESSAGES[self.stop]
        if self._rules.target is not None and self.stop != "target":
            return 1, f"The target was not reached. {_MESSAGES[self.stop]}"
        return 0, _MESSAGES[self.stop]
