from typing import Any

from psomh._core.target import Target

class FunctionTarget(Target):
    def __init__(
        self, function: Any, dim: int, gradient: Any = None, args: tuple[Any, ...] = ()
    ) -> None: ...

class BatchTarget(FunctionTarget): ...

class CompiledTarget(Target):
    def __init__(self, function: Any, dim: int, gradient: Any = None) -> None: ...

def is_compiled(function: object) -> bool: ...
def as_target(
    function: Any,
    dim: int,
    *,
    gradient: Any = None,
    batch: bool = False,
    args: tuple[Any, ...] = (),
) -> Target: ...
