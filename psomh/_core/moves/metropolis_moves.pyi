from psomh._core.moves.chain import Move
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats

class Metropolis(Move):
    def __init__(self, factor: Floats, scales: Floats, /) -> None: ...

class HitAndRun(Metropolis): ...

class MixedMetropolis(Move):
    def __init__(self, factor: Floats, scales: Floats, other: Move, weight: float, /) -> None: ...

class RobustMetropolis(Move):
    def __init__(
        self, factor: Floats, scales: Floats, df: float, target_rate: float, decay: float, /
    ) -> None: ...

class DelayedRejection(Move):
    def __init__(self, factor: Floats, scales: Floats, shrink: float, /) -> None: ...

class TemperingMove(Move):
    def __init__(
        self, factor: Floats, scales: Floats, powers: Floats, swaps: Floats, centre: Floats,
        widths: Floats, decay: float, /,
    ) -> None: ...  # fmt: skip

class Independence(Move):
    def __init__(self, proposal: TMixture, /) -> None: ...
