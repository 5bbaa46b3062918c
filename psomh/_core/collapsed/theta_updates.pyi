from psomh._core.collapsed.sweep import Update
from psomh._core.latent.design_matrix import DesignMatrix
from psomh._typing import Floats

class CentredUpdate(Update):
    def __init__(self, term: int, matrices: int, axes: Floats, /) -> None: ...

class ParameterUpdate(Update):
    def __init__(self, axes: Floats, root: Floats | None, /) -> None: ...

class ScalingUpdate(Update):
    def __init__(
        self, term: int, first: int, rank: int, design: DesignMatrix, predictor: int, at: int,
        origin: float, rate: float, vectors: Floats, pulls: Floats, axes: Floats, /,
    ) -> None: ...  # fmt: skip
