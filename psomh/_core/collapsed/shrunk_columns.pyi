from psomh._typing import Floats

class ShrunkColumns:
    def __init__(
        self, first: int, pooled: int, predictor: int, dfs: Floats, centre: Floats, columns: Floats,
        followers: Floats, curvature: Floats, precisions: Floats, bends: Floats, /,
    ) -> None: ...  # fmt: skip
