"""What every prior has in common."""

import numpy as np

from psomh._typing import Floats


class Distribution:
    """A prior, as a frozen dataclass whose fields are its arguments."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(_brief, vars(self).values()))})"


def _brief(value: float | Floats) -> str:
    return f"{value:.4g}" if np.ndim(value) == 0 else f"<array {np.shape(value)}>"
