from collections.abc import Sequence

from psomh._core.independence_scan import LocalMove
from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._typing import Floats

MOST_ROWS: int

class LevelMoves(LocalMove):
    def __init__(
        self,
        likelihood: RowLikelihood,
        conditional: ConditionalNormal,
        by_row: object,
        levels: Sequence[object],
    ) -> None: ...
    def excess(self, points: Floats) -> Floats: ...
