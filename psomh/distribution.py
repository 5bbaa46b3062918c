"""What every prior has in common."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from psomh._typing import Floats
from psomh.elicitation import matched_to_quantiles


class Distribution:
    """A prior, as a frozen dataclass whose fields are its arguments."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(_brief, vars(self).values()))})"


class Univariate(Distribution):
    """A prior for one number. It can be elicited, and can be a `Model`'s prior."""

    @classmethod
    def from_quantiles(cls, quantiles: Mapping[float, float], **fixed: float) -> Self:
        """Elicit a prior: the one of this family that comes closest to stated quantiles.

        If it misses any by over a tenth of the nearer tail, a warning says by how much.

        Args:
            quantiles: For each probability, the value that the quantity is below with that
                probability. It needs as many as there are arguments to find.
            **fixed: Arguments to hold at given values, such as `df=3`.

        Returns:
            The prior, for `Priors` or for a `Model`.

        Example:
            >>> psomh.Normal.from_quantiles({0.025: -1, 0.975: 3})
            Normal(1, 1.02)
        """
        return matched_to_quantiles(cls, quantiles, fixed)

    def to_scipy(self) -> Any:
        """The same distribution in SciPy, for its quantiles, density and draws.

        Returns:
            A frozen distribution.

        Example:
            >>> print(psomh.Exponential(2).to_scipy().mean())
            0.5
        """
        from scipy import stats

        return self._in_scipy(stats)

    def _in_scipy(self, stats: Any) -> Any:
        raise NotImplementedError


def _brief(value: float | Floats) -> str:
    return f"{value:.4g}" if np.ndim(value) == 0 else f"<array {np.shape(value)}>"
