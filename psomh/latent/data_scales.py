"""The size of a model's data: all that default priors and internal scaling depend on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats

_LARGEST = 1e100
"""Sums of squares of larger numbers could overflow."""


@dataclass(frozen=True)
class ResponseScale:
    """A typical linear predictor less the offset, and a typical spread around it."""

    location: float
    scale: float

    @property
    def size(self) -> float:
        """A typical distance from zero."""
        return math.hypot(self.location, self.scale)


@dataclass(frozen=True)
class ColumnMoments:
    """Of the columns that a term's effects multiply. Rows count by their weights and trials."""

    means: Floats
    sds: Floats
    root: Floats | None = None
    """R with R'R close to the cross-product of the `centred` columns, if the term needs it."""

    @classmethod
    def merged(cls, weights: Floats, parts: Sequence["ColumnMoments"]) -> "ColumnMoments":
        """Of all the rows, from the total weight and the moments of each part."""
        if len(parts) == 1:
            return parts[0]
        whole = cls(*pooled_moments(weights, [p.means for p in parts], [p.sds for p in parts]))
        # Each part's root is for its own centring; undo that, and apply the common one.
        roots = [whole.centred(p.root @ p.centring) for p in parts if p.root is not None]
        return whole.with_root(np.concatenate(roots)) if roots else whole

    def with_root(self, centred: Floats, repeats: float = 1.0) -> "ColumnMoments":
        """With the root of some `centred` rows, each of which stands for `repeats` of them."""
        root = np.asarray(np.linalg.qr(centred, mode="r")) * math.sqrt(repeats)
        return ColumnMoments(self.means, self.sds, root)

    @property
    def intercept(self) -> int | None:
        """The first constant column other than zero."""
        found = np.flatnonzero((self.sds == 0) & (self.means != 0))
        return int(found[0]) if len(found) else None

    @property
    def centring(self) -> Floats:
        """C with X = `centred`(X) C. It takes coefficients to those of centred columns."""
        matrix = np.eye(len(self.means))
        if self.intercept is not None:
            matrix[self.intercept] = self.means
        return matrix

    def centred(self, X: Floats) -> Floats:
        """With an intercept: that column as ones, and the others less their means."""
        if (intercept := self.intercept) is None:
            return X
        ones = X[:, intercept] / self.means[intercept]
        centred = X - ones[:, None] * self.means
        centred[:, intercept] = ones
        return centred


def pooled_moments(weights: Floats, means: ArrayLike, sds: ArrayLike) -> tuple[Floats, Floats]:
    """The mean and sd of a mixture. A constant keeps its value exactly, and an sd of zero."""
    shares, first = weights / weights.sum(), np.asarray(means)[weights.argmax()]
    mean = first + shares @ (np.asarray(means) - first)
    return mean, np.sqrt(shares @ (np.square(sds) + np.square(np.asarray(means) - mean)))


def check_size(name: str, values: Floats) -> None:
    if max(values.max(initial=0), -values.min(initial=0)) > _LARGEST:
        raise ValueError(f"{name} has values beyond {_LARGEST:g} in size; rescale it")
