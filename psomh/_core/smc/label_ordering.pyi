from psomh._typing import Floats

class Ordering:
    dim: int
    log_labellings: float
    def __init__(self, dim: int) -> None: ...
    def sorted(self, points: Floats, origin: Floats | None = None) -> Floats: ...
