from psomh._core.collapsed.shrunk_columns import ShrunkColumns
from psomh._core.collapsed.sweep import Update
from psomh._core.latent.precisions import Hyperprior

class ScaleSlice(Update):
    def __init__(
        self, term: ShrunkColumns, global_prior: Hyperprior | None = None,
        slab_prior: Hyperprior | None = None, /,
    ) -> None: ...  # fmt: skip

class LocalUpdate(ScaleSlice): ...
class GlobalUpdate(ScaleSlice): ...
class SlabUpdate(ScaleSlice): ...
class StretchUpdate(ScaleSlice): ...
