from typing import Any

from numpy.typing import ArrayLike

from psomh._typing import Floats

class Target:
    dim: int
    work_size: int
    offset: float
    needs_gil: bool
    def workspace(self) -> Floats: ...
    def recentred(self, point: Floats) -> Target: ...
    def log_density(self, points: ArrayLike) -> Any: ...
    def gradient(self, point: ArrayLike) -> tuple[float, Floats]: ...
