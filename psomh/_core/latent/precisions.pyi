from psomh._typing import Floats

class Hyperprior:
    def __init__(self, form: object) -> None: ...

class Precision:
    dim: int
    matrices: int

class ScaledPrecision(Precision):
    def __init__(self, size: int, /) -> None: ...

class CovariancePrecision(Precision):
    def __init__(self, width: int, levels: int, df: float, scale: Floats, /) -> None: ...
