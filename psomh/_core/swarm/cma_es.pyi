from psomh._core.stream import Stream
from psomh._core.swarm.search_population import SearchPopulation, SearchRecord
from psomh._typing import Floats

class CmaEs(SearchPopulation):
    def __init__(
        self,
        size: int,
        mean: Floats,
        scale: Floats,
        lower: Floats,
        upper: Floats,
        rival: float,
        record: SearchRecord,
        stream: Stream,
    ) -> None: ...
