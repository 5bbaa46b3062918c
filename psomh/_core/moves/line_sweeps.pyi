from collections.abc import Mapping

from psomh._core.moves.chain import Move
from psomh._typing import Floats, Ints

class Lines:
    def __init__(self, scales: Floats, /) -> None: ...

class ObliqueLines(Lines):
    def __init__(self, scales: Floats, directions: Floats, /) -> None: ...

class Step: ...

class Enumeration(Step):
    def __init__(self, step: Step, discrete: Mapping[int, Floats], dim: int, /) -> None: ...

class LineSweep(Move):
    def __init__(
        self, each: Step, lines: Lines, order: Ints, ends: Ints, feedback: Floats, /
    ) -> None: ...
