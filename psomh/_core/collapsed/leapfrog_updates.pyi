from psomh._core.collapsed.sweep import Update
from psomh._core.latent.design_matrix import DesignMatrix
from psomh._typing import Floats, Ints

class SubspaceUpdate(Update):
    def __init__(
        self, design: DesignMatrix, size: int, places: Ints, starts: Ints, ends: Ints,
        entries: Floats, grams: Floats, exact: bool, angle: Floats, /,
    ) -> None: ...  # fmt: skip

class FieldUpdate(Update):
    def __init__(
        self, design: DesignMatrix, first: int, low: int, high: int, rows: Ints, columns: Ints,
        entries: Floats, scales: Floats, ends: Ints, members: Ints, normals: Floats,
        origin: Floats, rates: Floats, angle: Floats, /,
    ) -> None: ...  # fmt: skip

def earliest_turns(rows: Ints, columns: Ints, size: int) -> Ints: ...
