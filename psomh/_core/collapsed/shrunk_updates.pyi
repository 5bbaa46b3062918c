from psomh._core.collapsed.shrunk_columns import ShrunkColumns
from psomh._core.collapsed.sweep import Update
from psomh._typing import Floats, Ints

class ScanUpdate(Update):
    def __init__(self, term: ShrunkColumns, climbing: Floats, /) -> None: ...

class TinyUpdate(Update):
    def __init__(self, term: ShrunkColumns, /) -> None: ...

class SwapUpdate(Update):
    def __init__(
        self, term: ShrunkColumns, ends: Ints, partners: Ints, signs: Floats, /
    ) -> None: ...

class BlockUpdate(Update):
    def __init__(self, term: ShrunkColumns, gram: Floats, angle: Floats, /) -> None: ...
