from psomh._core.moves.chain import Move
from psomh._core.target import Target
from psomh._typing import Floats

class StochasticLangevin(Move):
    def __init__(
        self, prior: Target, batches: list[Target], corrections: Floats, root: Floats,
        epsilon: float, decay: float, steps: int, drifts: Floats, counted: Floats, /,
    ) -> None: ...  # fmt: skip
