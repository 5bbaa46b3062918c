from collections.abc import Sequence

from psomh._core.custom.bijectors import Bijector
from psomh._core.target import Target
from psomh._typing import Floats

class Tally:
    count: int
    first: Floats | None
    def __init__(self, count: int = 0, first: Floats | None = None) -> None: ...
    def clear(self) -> None: ...

class Constrained(Target):
    def __init__(
        self,
        layout: Bijector,
        terms: Sequence[Target],
        exact: Sequence[bool],
        jacobian: bool,
        tally: Tally,
    ) -> None: ...
