from psomh._core.target import Target
from psomh._typing import Floats

class WideTarget(Target):
    def gradients(self, points: Floats) -> tuple[Floats, Floats]: ...
