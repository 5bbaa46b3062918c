from collections.abc import Callable, Sequence
from typing import Any

from psomh._typing import Floats

class NamedCall:
    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Sequence[Any],
        keywords: Sequence[str],
        parameters: Sequence[tuple[int, int, tuple[int, ...], bool]],
        width: int,
        summed: bool,
    ) -> None: ...
    def __call__(self, flat: Floats) -> Any: ...
