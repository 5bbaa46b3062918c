from typing import Any

from psomh._typing import Floats
from psomh.models.custom.parameter_space import PlacedParameter

class NamedCall:
    def __init__(
        self,
        function: object,
        arguments: list[object],
        keywords: list[str],
        parameters: dict[int, PlacedParameter],
        width: int,
        summed: bool,
    ) -> None: ...
    def __call__(self, flat: Floats) -> Any: ...
