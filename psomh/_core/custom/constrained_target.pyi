from psomh._core.custom.bijectors import Bijector
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.models.custom.user_functions import DensityTerm

class NanCounter:
    count: int
    first: Floats | None

class ConstrainedTarget(Target):
    def __init__(
        self, bijector: Bijector, terms: list[DensityTerm], jacobian: bool, nans: NanCounter
    ) -> None: ...
