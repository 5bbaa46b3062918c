from typing import NamedTuple

from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Values

class Move: ...

class ChainSegment(NamedTuple):
    points: Floats
    shares: Floats
    stats: Values

class Chain:
    target: Target
    points: Floats
    values: Floats
    def __init__(self, target: Target, points: Floats, values: Floats, /) -> None: ...
    def run(
        self, move: Move, count: int, followed: int, stream: Stream, warm: int = 0
    ) -> ChainSegment: ...
