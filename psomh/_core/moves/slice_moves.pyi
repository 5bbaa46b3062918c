from psomh._core.moves.chain import Move
from psomh._core.moves.line_sweeps import Step
from psomh._typing import Floats

class SliceStep(Step):
    def __init__(self, most: int, /) -> None: ...

class Hyperrectangle(Move):
    def __init__(self, directions: Floats, width: float, /) -> None: ...

class Elliptical(Move):
    def __init__(self, centre: Floats, factor: Floats, /) -> None: ...

class Reflective(Move):
    def __init__(self, factor: Floats, step_size: float, steps: int, /) -> None: ...
