from numpy.typing import ArrayLike

from psomh._core.gradient.leapfrog import Walker
from psomh._core.target import Target
from psomh._typing import Floats

class Hamiltonian(Walker):
    def __init__(
        self,
        target: Target,
        point: Floats,
        scale: ArrayLike,
        step: float,
        steps: int,
        length: float,
        temperature: float,
    ) -> None: ...

class Langevin(Walker):
    def __init__(
        self, target: Target, point: Floats, scale: ArrayLike, step: float, max_drift: float
    ) -> None: ...

class Refractive(Walker):
    def __init__(
        self, target: Target, point: Floats, scale: ArrayLike, step: float, steps: int, ratio: float
    ) -> None: ...
