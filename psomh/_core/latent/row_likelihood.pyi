from typing import NamedTuple

from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.latent.family_kernel import FamilyKernel
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Ints

class ParameterTable(NamedTuple):
    statistics: Floats
    weights: Floats

NO_TABLE: ParameterTable

class RowLikelihood(Target):
    design: DesignMatrix
    family: FamilyKernel
    parameter_count: int
    def __init__(
        self,
        dim: int,
        design: DesignMatrix,
        family: FamilyKernel,
        anchor: Floats,
        parameter_count: int,
        table: ParameterTable,
        constant: float,
    ) -> None: ...
    def polled(self, points: Floats, stream: Stream) -> Floats: ...
    def compacted(self) -> RowLikelihood: ...
    def shifts(self, point: Floats) -> Floats: ...
    def take(self, rows: Ints) -> RowLikelihood: ...

class GramLikelihood(RowLikelihood):
    def __init__(
        self,
        rows: RowLikelihood,
        value: float,
        score: Floats,
        starts: Ints,
        columns: Ints,
        entries: Floats,
    ) -> None: ...
