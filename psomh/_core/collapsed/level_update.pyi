from psomh._core.collapsed.sweep import Update
from psomh._typing import Floats, Ints

class LevelTerm:
    def __init__(self, index: int, first: int, blocks: Floats, /) -> None: ...

class Followers:
    def __init__(
        self, term: LevelTerm, levels: Ints, leader: Ints, response: Floats, grams: Floats, /
    ) -> None: ...

class LevelUpdate(Update):
    def __init__(
        self, term: LevelTerm, followers: Followers | None, predictor: int, level_of_row: Ints,
        multipliers: Floats, value: float, score: Floats, curvature: Floats, kind_of: Ints,
        curvatures: Floats, axes: Floats, tilt: Floats, correlation: Floats, /,
    ) -> None: ...  # fmt: skip
