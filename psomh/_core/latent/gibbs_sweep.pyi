from psomh._core.stream import Stream
from psomh._typing import Floats

class Sweep:
    def run(
        self, point: Floats, tuning: Floats, gains: Floats, stream: Stream
    ) -> tuple[Floats, Floats]: ...
