from psomh._core.latent.batched_normal import BatchedNormal
from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._core.wide_target import WideTarget
from psomh._typing import Floats

class Whitened(WideTarget):
    def __init__(
        self,
        joint: Target,
        conditional: ConditionalNormal,
        centre: Floats,
        root: Floats,
        batched: BatchedNormal | None = None,
    ) -> None: ...
    def to_natural(self, points: Floats, stream: Stream) -> Floats: ...
    def from_natural(self, points: Floats, stream: Stream) -> Floats: ...
