from collections.abc import Sequence

from psomh._core.smc.label_ordering import Ordering
from psomh._core.target import Target
from psomh._typing import Floats

class ComponentOrdering(Ordering):
    components: int
    first: int
    def __init__(self, components: int, by_variance: bool) -> None: ...

class MixturePrior(Target):
    def __init__(self, components: int, centres: Sequence[float], sds: Sequence[float]) -> None: ...

class MixtureLikelihood(Target):
    def __init__(self, components: int, y: Floats, log_unit: float) -> None: ...
    def pointwise(self, points: Floats) -> Floats: ...
