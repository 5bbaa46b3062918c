from psomh._core.latent.precisions import Precision
from psomh._core.target import Target
from psomh._typing import Floats

class HeldPrecision(Precision):
    def __init__(self, dim: int, /) -> None: ...

class MixtureCorrection(Target):
    def __init__(
        self, dim: int, first: int, pooled: int, scales: int, dfs: Floats, variances: Floats
    ) -> None: ...

def heavy_log_density(df: float, values: Floats) -> Floats: ...
