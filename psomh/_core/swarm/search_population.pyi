from psomh._core.target import Target
from psomh._typing import Floats, Values

LARGEST: float

class SearchRecord:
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
        target: float | None = None,
        stall: int | None = None,
        tol: float | None = None,
    ) -> None: ...
    def history(self, sign: float) -> Values: ...
    def add_batch(self, points: Floats, costs: Floats) -> None: ...

class SearchPopulation:
    size: int
    record: SearchRecord
    finished: bool
    def ask(self) -> Floats: ...
    def tell(self, costs: Floats, overall: SearchRecord | None = None) -> None: ...
    def run(self, target: Target, sign: float, overall: SearchRecord) -> None: ...
