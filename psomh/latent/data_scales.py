"""The size of a model's data: all that default priors and internal scaling depend on."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.runtime.forks import cached_property

_LARGEST = 1e100
"""Sums of squares of larger numbers could overflow."""
_ROWS_AT_ONCE = 1 << 14
"""Rows are read in pieces, which keeps the temporary copies small."""
_WELL_CONDITIONED = 1e-2
"""If each column keeps this share of its length apart from the earlier ones, squaring is safe."""


@dataclass(frozen=True)
class ResponseScale:
    """A typical linear predictor less the offset, and a typical spread around it."""

    location: float
    scale: float
    mean_count: float = 1.0
    """If the response counts events. Only a default prior needs it, so it is not saved."""
    raw: "ResponseScale | None" = None
    """The response's own mean and sd, if a link other than its family's usual one hides them."""
    weakly_identified: bool = False
    """Whether the likelihood levels off in the predictor, so its slopes need more of a prior."""

    @property
    def without_link(self) -> "ResponseScale":
        return self.raw or self

    def of_counts(self, mean_count: float) -> "ResponseScale":
        return replace(self, mean_count=float(mean_count))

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
    """R with R'R the mean cross-product of the `centred` columns, if the term needs it."""
    count: int = 0
    """The number of rows behind `root`."""

    @classmethod
    def of(cls, X: Floats, shares: Floats, means: Floats) -> "ColumnMoments":
        """Of the columns X about their `means`, in rows whose `shares` sum to 1."""
        deviations = _cross_product_root(X, shares, means)
        moments = cls(means, np.linalg.norm(deviations, axis=0))
        level = means if (j := moments.intercept) is None else np.arange(len(means)) == j
        return moments.with_root(np.vstack([deviations, level]), len(X))

    @classmethod
    def merged(cls, weights: Floats, parts: Sequence["ColumnMoments"]) -> "ColumnMoments":
        """Of all the rows, from the total weight and the moments of each part."""
        if len(parts) == 1:
            return parts[0]
        whole = cls(*pooled_moments(weights, [p.means for p in parts], [p.sds for p in parts]))
        # Each part's root is for its own centring; undo that, and apply the common one.
        roots = [
            whole.centred(part.root @ part.centring) * math.sqrt(share)
            for part, share in zip(parts, weights / weights.sum(), strict=True)
            if part.root is not None
        ]
        count = sum(part.count for part in parts)
        return whole.with_root(np.concatenate(roots), count) if roots else whole

    def with_root(self, rows: Floats, count: int) -> "ColumnMoments":
        """With the root of some `rows` that have the mean cross-product of `count` centred ones."""
        return ColumnMoments(self.means, self.sds, np.asarray(np.linalg.qr(rows, mode="r")), count)

    @cached_property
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


def _cross_product_root(X: Floats, shares: Floats, means: Floats) -> Floats:
    """R with R'R the weighted cross-product of X less `means`, however collinear the columns."""

    def pieces() -> Iterator[Floats]:
        for start in range(0, len(X), _ROWS_AT_ONCE):
            piece = X[start : start + _ROWS_AT_ONCE] - means
            piece *= np.sqrt(shares[start : start + _ROWS_AT_ONCE, None])
            yield piece

    if len(X) > _ROWS_AT_ONCE:  # Cholesky's way is several times faster than QR, and less exact
        squares = np.asarray(sum(piece.T @ piece for piece in pieces()))
        sizes = np.sqrt(squares.diagonal())
        with suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(squares + np.diag(sizes == 0)).T * (sizes > 0)
            if (root.diagonal() >= _WELL_CONDITIONED * sizes).all():
                return root
    root = np.empty((0, len(means)))
    for piece in pieces():
        root = np.asarray(np.linalg.qr(np.concatenate([root, piece]), mode="r"))
    return root


def pooled_moments(weights: Floats, means: ArrayLike, sds: ArrayLike) -> tuple[Floats, Floats]:
    """The mean and sd of a mixture. A constant keeps its value exactly, and an sd of zero."""
    shares, first = weights / weights.sum(), np.asarray(means)[weights.argmax()]
    mean = first + shares @ (np.asarray(means) - first)
    return mean, np.sqrt(shares @ (np.square(sds) + np.square(np.asarray(means) - mean)))


def check_size(name: str, values: Floats) -> None:
    if max(values.max(initial=0), -values.min(initial=0)) > _LARGEST:
        raise ValueError(f"{name} has values beyond {_LARGEST:g} in size; rescale it")
