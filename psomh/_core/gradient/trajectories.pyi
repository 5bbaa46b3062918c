from psomh._core.moves.chain import Chain, Move
from psomh._core.stream import Stream
from psomh._typing import Floats

class TrajectoryMove(Move):
    scale: Floats
    step_size: Floats
    def find_step(self, chain: Chain, stream: Stream) -> None: ...

class DualAveraging(Move):
    mean_log_step: float
    def __init__(self, move: TrajectoryMove, rate: float, stiffness: float, /) -> None: ...

class Hamiltonian(TrajectoryMove):
    def __init__(
        self, scale: Floats, step_size: Floats, steps: int, length: float, temperature: float, /
    ) -> None: ...

class Langevin(TrajectoryMove):
    def __init__(self, scale: Floats, step_size: Floats, max_drift: float, /) -> None: ...

class Refractive(TrajectoryMove):
    def __init__(self, scale: Floats, step_size: Floats, steps: int, ratio: float, /) -> None: ...
