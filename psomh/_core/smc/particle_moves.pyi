import numpy as np
from numpy.typing import NDArray

from psomh._core.smc.label_ordering import Ordering
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Ints

FAMILIES: tuple[str, ...]

class Proposer:
    def __init__(
        self, family: str, ordering: Ordering, mean: Floats, root: Floats, inverse: Floats,
        partners: Floats | None,
    ) -> None: ...  # fmt: skip

def propose(
    proposers: list[Proposer], kernels: Ints, scales: Floats, tails: Floats, points: Floats,
    stream: Stream,
) -> tuple[Floats, Floats, Floats]: ...  # fmt: skip
def score(target: Target, points: Floats, gate: Floats, stream: Stream) -> Floats: ...
def accept(
    points: Floats, scores: Floats, proposals: Floats, new_scores: Floats, powers: Floats,
    log_ratios: Floats, stream: Stream,
) -> tuple[Floats, NDArray[np.bool_]]: ...  # fmt: skip
