from numpy.typing import ArrayLike

from psomh._typing import Ints

def fill_in(
    starts: Ints, columns: Ints, sparse: int, max_cost: float
) -> tuple[Ints, Ints] | None: ...
def elimination_tree(starts: Ints, columns: Ints) -> Ints: ...
def postorder(parent: Ints) -> Ints: ...

class CholeskyPattern:
    dim: int
    sparse: int
    border: int
    width: int
    size: int
    exact: bool
    cost: float
    def __init__(
        self,
        order: Ints,
        row_starts: Ints,
        row_columns: Ints,
        coupled: ArrayLike,
        exact: bool,
        tail: int = 0,
    ) -> None: ...
    def places(self, first: Ints, second: Ints) -> Ints: ...
    def elimination_order(self) -> Ints: ...
    def entries(self) -> tuple[Ints, Ints]: ...
    def groups(self) -> Ints: ...
