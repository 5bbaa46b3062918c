from psomh._core.moves.chain import Move
from psomh._typing import Floats

class Hyperrectangle(Move):
    def __init__(self, directions: Floats, width: float, /) -> None: ...

class Elliptical(Move):
    def __init__(self, centre: Floats, factor: Floats, /) -> None: ...

class Reflective(Move):
    def __init__(self, factor: Floats, step_size: float, steps: int, /) -> None: ...
