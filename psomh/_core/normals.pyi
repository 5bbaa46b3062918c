from psomh._core.stream import Stream
from psomh._typing import Floats

def fill(out: Floats, stream: Stream) -> Floats: ...
