from psomh._core.stream import Stream
from psomh._core.wide_target import WideTarget
from psomh._typing import Floats, Ints

MOST_FEATURES: int

class Features:
    count: int
    def __init__(self, centre: Floats, powers: Floats) -> None: ...
    def at(self, thetas: Floats) -> Floats: ...

class Interpolated(WideTarget):
    def __init__(
        self,
        joint: WideTarget,
        features: Features,
        order: Ints,
        starts: Ints,
        rows: Ints,
        entries: Floats,
        means: Floats,
        log_scales: Floats,
    ) -> None: ...
    def log_volumes_at(self, thetas: Floats) -> Floats: ...
    def to_natural(self, points: Floats, stream: Stream) -> Floats: ...
