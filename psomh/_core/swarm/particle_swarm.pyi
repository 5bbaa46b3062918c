from numpy.typing import ArrayLike

from psomh._core.stream import Stream
from psomh._core.swarm.search_population import SearchPopulation, SearchRecord
from psomh._typing import Floats

class SwarmMove: ...

class Velocity(SwarmMove):
    def __init__(self, cognitive: float, social: float, max_velocity: ArrayLike) -> None: ...

class BareBones(SwarmMove):
    def __init__(self, df: float, keep: float, mutate: bool) -> None: ...

class InertiaTuner:
    def __init__(self, value: float) -> None: ...

class DecreasingTuner(InertiaTuner):
    def __init__(self, alpha: float, beta: float) -> None: ...

class AdaptiveTuner(InertiaTuner):
    def __init__(self, value: float, target_rate: float, speed: float, by_sign: bool) -> None: ...

class Topology: ...

class Ring(Topology):
    def __init__(self, reach: int) -> None: ...

class RandomInformants(Topology):
    def __init__(self, size: int, count: int) -> None: ...

class Swarm(SearchPopulation):
    def __init__(
        self,
        start: Floats,
        lower: ArrayLike,
        upper: ArrayLike,
        move: SwarmMove,
        tuner: InertiaTuner,
        topology: Topology,
        record: SearchRecord,
        stream: Stream,
    ) -> None: ...
    def personal_bests(self) -> tuple[Floats, Floats]: ...
