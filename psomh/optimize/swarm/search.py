"""The one engine behind `minimize` and `Optimizer`: it steps through a plan's requests."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh._core.stream import Stream
from psomh._core.swarm.search_population import Ledger, SearchPopulation
from psomh._typing import Floats
from psomh.optimize.scoring import Scorer
from psomh.optimize.search_space import SearchSpace

Plan = Generator[Floats | SearchPopulation, Any, Any]
"""Yields points, and is sent their costs; or a population, and is resumed once that has finished.

It is simply never resumed after the search has met one of its limits.
"""


@dataclass(frozen=True)
class Arena:
    """What a plan works with."""

    space: SearchSpace
    ledger: Ledger
    stream: Stream

    @property
    def left(self) -> int:
        """Evaluations that remain."""
        return self.ledger.max_evals - self.ledger.evaluations


class Search:
    """Minimises `sign` times the objective."""

    def __init__(self, plan: Plan, ledger: Ledger, sign: float) -> None:
        self.ledger, self.sign = ledger, sign
        self._plan = plan
        self._ending: str | None = None  # what the plan returned
        self._resume(None)

    @property
    def stop(self) -> str | None:
        """Why the search has ended, or None."""
        return self.ledger.stop or self._ending

    def _resume(self, costs: Floats | None) -> None:
        if self.stop:
            return
        try:
            with np.errstate(all="ignore"):
                self._request = self._plan.send(costs)
        except StopIteration as end:
            self._ending = end.value

    def ask(self) -> Floats:
        points = (
            self._request.ask() if isinstance(self._request, SearchPopulation) else self._request
        )
        self._asked = points[: self.ledger.max_evals - self.ledger.evaluations]
        return self._asked

    def tell(self, values: Floats) -> None:
        costs = self.sign * values
        if isinstance(self._request, SearchPopulation):
            self._request.tell(costs, self.ledger)
            if self._request.finished:
                self._resume(None)
        else:
            self.ledger.record(np.ascontiguousarray(self._asked), costs)
            self._resume(np.fmin(costs, np.inf))

    def run(self, scorer: Scorer, interrupt: Callable[[], bool] | None) -> None:
        """Go on to the end, or until `interrupt`, called after each iteration, returns True."""
        while not self.stop:
            request = self._request
            if (
                interrupt is None
                and isinstance(request, SearchPopulation)
                and scorer.direct(request.size)
            ):
                request.run(scorer.target, self.sign, self.ledger)
                self._resume(None)
                continue
            self.tell(scorer(self.ask()))
            if interrupt is not None and interrupt():
                self._ending = "callback"
