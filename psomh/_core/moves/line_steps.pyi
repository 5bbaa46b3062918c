from psomh._core.moves.line_sweeps import Step
from psomh._typing import Floats

class NormalStep(Step): ...
class UniformStep(Step): ...

class Dive(Step):
    def __init__(self, origin: Floats, /) -> None: ...

class MultipleTry(Step):
    def __init__(self, tries: int, /) -> None: ...

class Griddy(Step):
    def __init__(self, nodes: Floats, /) -> None: ...

class BirthOrDeath(Step):
    def __init__(
        self,
        within: Step,
        idle: float,
        log_odds: Floats,
        most: int,
        centre: Floats,
        precision: Floats,
        /,
    ) -> None: ...
