from psomh._core.stream import Stream
from psomh._typing import Floats, Ints

SCHEMES: tuple[str, ...]

def reweight(
    log_weights: Floats, gains: Floats, limit: float, least: float, aim: float
) -> tuple[float, Floats, float, float]: ...
def resample(weights: Floats, scheme: str, stream: Stream) -> Ints: ...
