from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints

PREDICTOR_LIMIT: int
PARAMETER_LIMIT: int

class RowDerivatives(NamedTuple):
    value: Floats
    score: Floats
    curvature: Floats

class FamilyKernel:
    third_derivative_ratio: Callable[[], Floats] | None
    statistics: Floats
    base: Floats
    base_constant: Floats
    rows: int
    def __init__(self, statistics: ArrayLike, base: Floats, *settings: object) -> None: ...
    def for_rows(self, statistics: ArrayLike, base: Floats) -> FamilyKernel: ...
    def averaged(
        self, parameters: Floats, sd: Floats, nodes: Floats, masses: Floats, definite: bool = False
    ) -> RowDerivatives: ...
    def at_base(self, parameters: Floats, definite: bool = False) -> RowDerivatives: ...
    def pointwise(
        self,
        eta: Floats,
        parameters: Floats,
        statistics: Floats,
        place: Ints,
        constant: Floats,
        out: Floats,
        offset: int = 0,
    ) -> None: ...
