from typing import Any

from psomh._core.target import Target
from psomh._typing import Floats

LARGEST: float

class Ledger:
    evaluations: int
    batches: int
    max_evals: int
    max_iter: int
    cost: float
    point: Floats
    stop: str | None
    def __init__(
        self,
        dim: int,
        *,
        max_evals: int | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        goal: float = ...,
        patience: int | None = None,
        tolerance: float = 0,
    ) -> None: ...
    def history(self, sign: float) -> dict[str, Any]: ...
    def record(self, points: Floats, costs: Floats) -> None: ...

class SearchPopulation:
    size: int
    dim: int
    ledger: Ledger
    finished: bool
    def ask(self) -> Floats: ...
    def tell(self, costs: Floats, overall: Ledger | None = None) -> None: ...
    def run(self, target: Target, sign: float, overall: Ledger) -> None: ...
