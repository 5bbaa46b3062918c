from numpy.typing import ArrayLike

from psomh._core.latent.sparse_cholesky import CholeskyPattern
from psomh._typing import Floats, Ints

class DesignMatrix:
    dense: Floats
    indices: Ints
    values: Floats
    column_starts: Ints
    slot_predictors: Ints
    dim: int
    rows: int
    def __init__(
        self,
        dim: int,
        dense: Floats,
        indices: Ints,
        values: Floats,
        column_starts: ArrayLike,
        slot_predictors: ArrayLike,
    ) -> None: ...
    def take(self, rows: slice | Ints) -> DesignMatrix: ...
    def compacted(self) -> DesignMatrix: ...
    def product(self, x: Floats) -> Floats: ...
    def squared_products(self, probes: Floats) -> Floats: ...
    def transposed_product(self, by_row: Floats) -> Floats: ...
    def gram(self, curvature: Floats, pattern: CholeskyPattern) -> Floats: ...
