from collections.abc import Mapping

from psomh._core.moves.chain import Move
from psomh._typing import Floats, Ints

class Lines:
    def __init__(self, scales: Floats, directions: Floats | None, /) -> None: ...

class LineStep: ...

class EnumerationStep(LineStep):
    def __init__(self, step: LineStep, discrete: Mapping[int, Floats], dim: int, /) -> None: ...

class LineSweep(Move):
    def __init__(
        self, each: LineStep, lines: Lines, order: Ints, ends: Ints, feedback: Floats, /
    ) -> None: ...

class NormalStep(LineStep): ...
class UniformStep(LineStep): ...

class DiveStep(LineStep):
    def __init__(self, origin: Floats, /) -> None: ...

class MultipleTryStep(LineStep):
    def __init__(self, tries: int, /) -> None: ...

class GriddyStep(LineStep):
    def __init__(self, nodes: Floats, /) -> None: ...

class SliceStep(LineStep):
    def __init__(self, most: int, /) -> None: ...

class BirthOrDeathStep(LineStep):
    def __init__(
        self, within: LineStep, idle: float, log_odds: Floats, size_odds: Floats, centre: Floats,
        precision: Floats, zeros: Floats, coupling: Floats, /,
    ) -> None: ...  # fmt: skip
