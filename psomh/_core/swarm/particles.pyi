from numpy.typing import ArrayLike

from psomh._core.stream import Stream
from psomh._core.swarm.population import Ledger, Population
from psomh._core.swarm.rules import Move, Topology, Tuner
from psomh._typing import Floats

class Swarm(Population):
    def __init__(
        self,
        start: Floats,
        lower: ArrayLike,
        upper: ArrayLike,
        move: Move,
        tuner: Tuner,
        topology: Topology,
        ledger: Ledger,
        stream: Stream,
    ) -> None: ...
    def personal_bests(self) -> tuple[Floats, Floats]: ...
