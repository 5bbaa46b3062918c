from psomh._core.wide_target import WideTarget
from psomh._typing import Floats, Ints

class Sheared(WideTarget):
    def __init__(
        self, inner: WideTarget, anchor: Floats, leaders: Ints, slopes: Floats
    ) -> None: ...
    def to_inner(self, points: Floats) -> Floats: ...
