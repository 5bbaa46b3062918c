from psomh._core.latent.family_kernel import FamilyKernel
from psomh._core.latent.precisions import Precision
from psomh._typing import Floats, Ints

class PinnedPrecision(Precision):
    def __init__(self, inner: Precision, values: Floats, free: Ints, /) -> None: ...

class PinnedKernel(FamilyKernel): ...
