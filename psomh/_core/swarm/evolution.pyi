from psomh._core.stream import Stream
from psomh._core.swarm.population import Ledger, Population
from psomh._typing import Floats

class Evolution(Population):
    def __init__(
        self,
        size: int,
        mean: Floats,
        scale: Floats,
        lower: Floats,
        upper: Floats,
        rival: float,
        ledger: Ledger,
        stream: Stream,
    ) -> None: ...
