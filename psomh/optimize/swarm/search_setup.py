"""From the arguments of `minimize` or `Optimizer` to a search, and from a search to its result."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from psomh._core.swarm.search_population import Ledger
from psomh.optimize.optimizers import MINIMIZERS
from psomh.optimize.search_space import SearchSpace
from psomh.optimize.swarm.search import Arena, Search
from psomh.optimize.swarm.search_plans import AutoSearch, single_swarm
from psomh.runtime import validate
from psomh.runtime.method_table import Method
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_POLISH_SHARE = 10
"""A polish is left one evaluation in this many."""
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
class Limits:
    """The arguments of the same names."""

    max_evals: int | None
    max_iter: int | None
    max_time: float | None
    target: float | None
    stall: int | None
    tol: float

    def __post_init__(self) -> None:
        for name, least in (("max_evals", 1), ("max_iter", 0), ("stall", 1)):
            if getattr(self, name) is not None:
                validate.integer(name, getattr(self, name), least)
        if self.max_time is not None:
            validate.number("max_time", self.max_time, low=0)
        if self.target is not None:
            validate.number("target", self.target)
        validate.number("tol", self.tol, low=0, ends="[)")

    def ledger(self, dim: int, sign: float) -> Ledger:
        return Ledger(
            dim,
            max_evals=self.max_evals,
            max_iter=self.max_iter,
            max_time=self.max_time,
            goal=-math.inf if self.target is None else sign * self.target,
            patience=self.stall,
            tolerance=self.tol,
        )


@dataclass(frozen=True)
class SearchSetup:
    """Everything that decides a search, apart from the objective."""

    method: str | Method
    space: SearchSpace
    limits: Limits
    polish: bool
    sign: float
    seeds: Seeds

    def search(self) -> Search:
        """A new search, at its beginning."""
        _, algorithm = MINIMIZERS.resolve(self.method)
        limits, dim, stream = self.limits, self.space.dim, self.seeds.stream()
        if limits.max_evals is None and limits.max_iter is None and limits.max_time is None:
            limits = replace(limits, max_evals=1000 * max(dim, 10))
        if isinstance(algorithm, AutoSearch):
            ledger = limits.ledger(dim, self.sign)
            return Search(algorithm.plan(Arena(self.space, ledger, stream)), ledger, self.sign)
        own = limits
        if self.polish:  # then the swarm's end is not the search's
            budget = limits.max_evals
            own = replace(limits, max_evals=budget and budget - budget // _POLISH_SHARE)
            limits = replace(limits, max_iter=None, stall=None)
        arena = Arena(self.space, limits.ledger(dim, self.sign), stream)
        plan = single_swarm(arena, algorithm, own.ledger(dim, self.sign), self.polish)
        return Search(plan, arena.ledger, self.sign)

    def result(self, search: Search) -> "OptimizeResult":
        result = progress_of(search)
        status, message = self._verdict(search)
        result.update(
            success=status == 0,
            status=status,
            message=message,
            stop=search.stop,
            history=search.ledger.history(self.sign),
        )
        return result

    def _verdict(self, search: Search) -> tuple[int, str]:
        cost, message = search.ledger.cost, _MESSAGES[search.stop]
        if search.ledger.evaluations and cost == math.inf:
            return 2, f"The objective was not finite at any of {search.ledger.evaluations} points."
        if cost == -math.inf:
            return 3, f"The objective is unbounded: it returned {self.sign * cost}."
        if search.stop in (None, "callback"):
            return 99, message
        if self.limits.target is not None and search.stop != "target":
            return 1, f"The target was not reached. {message}"
        return 0, message


def progress_of(search: Search) -> "OptimizeResult":
    """The fields of a result that are cheap enough to make after each iteration."""
    from scipy.optimize import OptimizeResult

    ledger = search.ledger
    fields: dict[str, Any] = {"x": ledger.point, "fun": search.sign * ledger.cost}
    return OptimizeResult(fields, nfev=ledger.evaluations, nit=max(ledger.batches - 1, 0))
