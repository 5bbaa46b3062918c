from psomh._core.wide_target import WideTarget
from psomh._typing import Floats, Ints

CLIP: float
KNEE: float

class TriangularMap:
    dim: int
    def __init__(
        self, means: Floats, log_sds: Floats, triples: Ints, curves: Floats, bends: Floats
    ) -> None: ...
    def inverse(self, theta: Floats) -> tuple[Floats, Floats]: ...

class Transported(WideTarget):
    inner: WideTarget
    bend: TriangularMap
    centre: Floats
    scale: Floats
    def __init__(
        self, inner: WideTarget, bend: TriangularMap, centre: Floats, scale: Floats
    ) -> None: ...
    def to_inner(self, points: Floats) -> tuple[Floats, Floats]: ...
