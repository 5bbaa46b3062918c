from psomh._core.moves.chain import Move
from psomh._typing import Floats

class StretchMove(Move):
    def __init__(self, walkers: int, dim: int, most: float, /) -> None: ...

class DifferentialEvolution(Move):
    def __init__(
        self, walkers: int, archive: Floats, units: Floats, gamma: float, snooker: float, /
    ) -> None: ...

class TWalk(Move):
    def __init__(
        self, units: Floats, moved: float, walk_size: float, traverse_size: float,
        shares: tuple[float, ...], /,
    ) -> None: ...  # fmt: skip
