from collections.abc import Callable

from psomh._core.moves.chain import Chain, Move
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Ints

class ConditionalTarget(Target):
    def __init__(self, inner: Target, coordinates: Ints, base: Floats) -> None: ...

class BlockMove(Move):
    def __init__(
        self, move: Move, view: Target, regression: Floats, centre: Floats, counts: Floats, /
    ) -> None: ...

class WhitenedMove(Move):
    def __init__(self, move: Move, target: Target, centre: Floats, factor: Floats, /) -> None: ...

class MoveCycle(Move):
    def __init__(self, *moves: Move) -> None: ...

class PythonMove(Move):
    def __init__(self, function: Callable[[Chain, Stream], None], /) -> None: ...

class ProposeFromDraws(Move):
    def __init__(
        self, dim: int, coordinates: Ints, draws: Floats, densities: Floats, held: Ints,
        visits: Floats, /,
    ) -> None: ...  # fmt: skip
