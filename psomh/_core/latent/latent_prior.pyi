from psomh._core.target import Target
from psomh._typing import Floats, Ints

class LatentPrior(Target):
    latent: int
    slots: int
    def __init__(
        self,
        latent: int,
        blocks: Ints,
        forms: Floats,
        slot_starts: Ints,
        first: Ints,
        second: Ints,
        entries: Floats,
        added: Floats,
        constant: float,
    ) -> None: ...
    def precision(self, point: Floats) -> tuple[Ints, Ints, Floats]: ...
