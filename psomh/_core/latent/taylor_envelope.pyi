from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.target import Target
from psomh._typing import Floats

class Envelope(Target):
    def __init__(
        self,
        dim: int,
        anchor: Floats,
        value: float,
        score: Floats,
        curvature: Floats,
        metric: Floats,
        cubic: Floats | None,
        exact: Target | None,
    ) -> None: ...
    def bounds(self, points: Floats) -> tuple[Floats, Floats]: ...

def add_cubic(
    design: DesignMatrix, weight: Floats, begin: int, end: int, cubic: Floats
) -> None: ...
