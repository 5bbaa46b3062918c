from typing import NamedTuple

from psomh._core.axis_mixture import AxisMixture
from psomh._core.stream import Stream
from psomh._core.wide_target import WideTarget
from psomh._typing import Floats, Values

WALKERS: int

class Moves(NamedTuple):
    jumps: int
    proposal: AxisMixture | None
    steps: int
    angle: float
    paths: int = 1

class Walkers:
    def __init__(self, target: WideTarget, points: Floats, stream: Stream) -> None: ...
    def run(self, moves: Moves, draws: int, thin: int = 1) -> tuple[Floats, Values]: ...
