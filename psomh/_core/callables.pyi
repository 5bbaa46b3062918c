from psomh._core.target import Target

class DelegatedTarget(Target):
    def __init__(self, source: object, dim: int, offset: float) -> None: ...

def is_compiled(function: object) -> bool: ...
def as_target(
    function: object,
    dim: int,
    *,
    gradient: object = None,
    batch: bool = False,
    args: tuple[object, ...] = (),
) -> Target: ...
