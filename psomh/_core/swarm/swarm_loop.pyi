from numpy.typing import ArrayLike

from psomh._core.stream import Stream
from psomh._core.swarm.search_population import Ledger, SearchPopulation
from psomh._core.swarm.swarm_rules import InertiaTuner, SwarmMove, Topology
from psomh._typing import Floats

class Swarm(SearchPopulation):
    def __init__(
        self,
        start: Floats,
        lower: ArrayLike,
        upper: ArrayLike,
        move: SwarmMove,
        tuner: InertiaTuner,
        topology: Topology,
        ledger: Ledger,
        stream: Stream,
    ) -> None: ...
    def personal_bests(self) -> tuple[Floats, Floats]: ...
