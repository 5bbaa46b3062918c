from psomh._core.families.row_density import RowDensity
from psomh._core.families.standard_distributions import Standard

class LocationScale(RowDensity):
    def __init__(self, noise: Standard, sign: float) -> None: ...
