from psomh._core.target import Target
from psomh._typing import Floats, Ints

RIDGE_STEP: float
LONGEST_MOVE: float

def scores(target: Target, points: Floats) -> Floats: ...
def local_normal(target: Target, theta: Floats) -> tuple[float, Floats, Floats]: ...
def ridge(
    target: Target, theta: Floats, fixed: Ints, free: list[int], sweeps: int
) -> tuple[Floats, Floats, Floats]: ...
