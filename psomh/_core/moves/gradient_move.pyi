from psomh._core.gradient.leapfrog import Walker
from psomh._core.moves.chain import Move
from psomh._typing import Floats

class GradientMove(Move):
    def __init__(
        self,
        walker: Walker,
        centre: Floats,
        factor: Floats,
        step_size: Floats,
        divergences: Floats,
        /,
    ) -> None: ...
