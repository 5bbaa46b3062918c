from collections.abc import Callable

from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.latent.family_kernels import Family
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Ints

class Likelihood(Target):
    design: DesignMatrix
    family: Family
    dispersed: bool
    def __init__(
        self,
        dim: int,
        design: DesignMatrix,
        family: Family,
        anchor: Floats,
        free_statistics: Floats,
        free_weights: Floats,
        constant: float,
    ) -> None: ...
    def polled(self, points: Floats, stream: Stream) -> Floats: ...
    def take(self, rows: Ints) -> Likelihood: ...

class GramLikelihood(Likelihood):
    def __init__(
        self,
        rows: Likelihood,
        value: float,
        score: Floats,
        starts: Ints,
        columns: Ints,
        entries: Floats,
    ) -> None: ...

class Joint(Target):
    prior: Target
    likelihood: Target
    def __init__(
        self, prior: Target, likelihood: Target, anchored: Callable[[Floats], Target]
    ) -> None: ...
