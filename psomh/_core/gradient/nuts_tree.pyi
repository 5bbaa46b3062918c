from psomh._core.gradient.trajectories import TrajectoryMove
from psomh._typing import Floats

class Nuts(TrajectoryMove):
    worst_error: float
    depth_cap: int
    max_depth: int
    divergences: Floats
    def __init__(
        self, scale: Floats, step_size: Floats, max_depth: int, divergences: Floats, /
    ) -> None: ...
