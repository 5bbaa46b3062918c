"""The combinations of a term's columns that the data can tell apart, and those that they cannot."""

import numpy as np
from scipy.linalg import solve_triangular

from psomh.latent.data_scales import ColumnMoments

_CLEARLY_INDEPENDENT = 1e-4
"""If each column keeps this share of its length apart from the earlier ones, none is redundant."""
_ROUNDING = 30 * np.finfo(np.float64).eps
"""A combination this small beside its columns' own values is zero but for rounding."""
_STORED_ROUNDING, _FAR_FROM_ZERO = 1e-6, 50
"""Single precision, or six decimals, leaves less than the first share of a redundant combination.
So do real powers of a column whose mean is over the second number of sds, which are exempt."""


class ColumnSpace:
    """Of the `centred` columns. Each matrix has a row or a column for each of them.

    Attributes:
        sizes: Each column's root mean square, or a stand-in if that is zero.
        orthonormal: Combinations, in columns, that are uncorrelated and have a mean square of 1.
        redundant: Combinations, in columns, that are zero in every row.
        root: R with R'R the mean cross-product, but with each redundant combination counted as
            if its columns were uncorrelated. So R has an inverse.
    """

    def __init__(self, moments: ColumnMoments) -> None:
        assert moments.root is not None
        raw_sizes = np.hypot(moments.means, moments.sds)
        sizes = raw_sizes
        if moments.intercept is not None:
            sizes = np.where(moments.sds > _ROUNDING * raw_sizes, moments.sds, 0)
            sizes[moments.intercept] = raw_sizes[moments.intercept] = 1
        self.sizes = np.where(sizes > 0, sizes, np.where(raw_sizes > 0, raw_sizes, 1))
        count = len(sizes)
        scaled = np.zeros((count, count))
        scaled[: len(moments.root)] = moments.root / self.sizes * (sizes > 0)
        if (np.abs(scaled.diagonal()) > _CLEARLY_INDEPENDENT).all():
            self.root, self.redundant = moments.root, np.empty((count, 0))
            self.orthonormal = solve_triangular(self.root, np.eye(count))
            return
        _, lengths, axes = np.linalg.svd(scaled)
        origins = np.abs(axes) @ np.maximum(raw_sizes / self.sizes, 1)
        real = lengths > np.where(origins > _FAR_FROM_ZERO, _ROUNDING * origins, _STORED_ROUNDING)
        self.root = np.where(real, lengths, 1)[:, None] * axes * self.sizes
        self.orthonormal = (axes[real] / self.sizes).T / lengths[real]
        self.redundant = (axes[~real] / self.sizes).T
