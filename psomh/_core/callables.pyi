from psomh._core.target import Target
from psomh._typing import Floats

class DelegatedTarget(Target):
    def __init__(self, source: object, dim: int, offset: float) -> None: ...

class JointTarget(Target):
    def __init__(self, function: object, dim: int, values: Target | None = None) -> None: ...

def fill_rows(function: object, points: Floats, out: Floats) -> None: ...
def is_compiled(function: object) -> bool: ...
def as_target(
    function: object,
    dim: int,
    *,
    gradient: object = None,
    batch: bool = False,
    args: tuple[object, ...] = (),
) -> Target: ...
