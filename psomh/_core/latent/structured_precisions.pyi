from psomh._core.latent.precisions import Precision
from psomh._typing import Floats

class PenaltyPrecision(Precision):
    def __init__(self, penalties: Floats, counts: Floats, /) -> None: ...

class SharedVariancePrecision(Precision):
    def __init__(self, first_rank: int, second_rank: int, /) -> None: ...

class AutoregressivePrecision(Precision):
    def __init__(self, size: int, gaps: Floats, counts: Floats, continuous: bool, /) -> None: ...

class SpectralPrecision(Precision):
    def __init__(
        self, squared_frequencies: Floats, volumes: Floats, dimensions: int, smoothness: float, /
    ) -> None: ...

class MonotonicPrecision(Precision):
    def __init__(self, dim: int, /) -> None: ...

class WithTabulatedPrior(Precision):
    def __init__(
        self, inner: Precision, coordinate: int, first: float, step: float, heights: Floats, /
    ) -> None: ...
