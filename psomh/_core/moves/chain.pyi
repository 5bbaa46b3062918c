from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats

class Move: ...

class Chain:
    target: Target
    points: Floats
    values: Floats
    def __init__(self, target: Target, points: Floats, values: Floats, /) -> None: ...
    def run(
        self, move: Move, count: int, followed: int, stream: Stream, warm: int = 0
    ) -> tuple[Floats, Floats]: ...
