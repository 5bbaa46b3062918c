from psomh._core.target import Target
from psomh._typing import Floats

class Affine(Target):
    def __init__(self, inner: Target, centre: Floats, root: Floats) -> None: ...

class LowRankAffine(Target):
    def __init__(
        self, inner: Target, scale: Floats, directions: Floats, stretch: Floats
    ) -> None: ...
