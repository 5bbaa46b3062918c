"""The size of a model's data: all that default priors and internal scaling depend on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psomh._typing import Floats
from psomh.latent.rows import Rows
from psomh.models.glmm.families import Family, pooled_moments
from psomh.models.glmm.terms import Term

_SAMPLED_ROWS = 5000
_CHUNK = 1 << 14
_LARGEST = 1e100


@dataclass(frozen=True)
class DataScales:
    """Summaries of the response and of the predictors."""

    location: float
    scale: float
    means: Floats
    sds: Floats
    root: Floats
    """R with R'R about the cross-product of the `centred` predictors."""
    term_sizes: dict[str, Floats]
    """The root mean square of each column that a term's effects multiply."""

    @classmethod
    def of(cls, rows: Rows, family: Family) -> "DataScales":
        """Rows count by their weights and trials, as if they were repeated."""
        if not (counts := rows.weights * rows.trials).all():
            rows, counts = rows.take(np.flatnonzero(counts)), counts[counts > 0]
        X, shares = rows.X, counts / counts.sum()
        low, high = X.min(axis=0), X.max(axis=0)
        _check_size("X", np.concatenate([low, high]))
        _check_size("the response", family.statistics(rows)[1])
        means = np.where(low == high, low, shares @ X)
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(X), _CHUNK)]
        sds = np.sqrt(sum(shares[chunk] @ np.square(X[chunk] - means) for chunk in chunks))
        sizes = {}
        for name, term in rows.terms.items():
            sizes[name] = np.ones(1)
            if term.values is not None:
                _check_size(f"term {name!r}", term.values)
                sizes[name] = np.sqrt(shares @ np.square(term.values))
        # The root only conditions the coordinates, so evenly spaced rows serve as well as all.
        sample = _centred(X[:: max(1, len(X) // max(_SAMPLED_ROWS, 4 * X.shape[1]))], means, sds)
        root = np.asarray(np.linalg.qr(sample, mode="r")) * math.sqrt(len(X) / len(sample))
        return cls(
            *family.location_and_scale(np.array([family.summary(rows)])), means, sds, root, sizes
        )

    @classmethod
    def merged(
        cls, weights: Floats, each: Sequence["DataScales"], response: tuple[float, float]
    ) -> "DataScales":
        """The summary of all the rows, from the total weight and the summary of each part."""
        shares = weights / weights.sum()
        means, sds = pooled_moments(shares, [c.means for c in each], [c.sds for c in each])
        # Each part's root is for its own centring; undo that, and apply the common one.
        roots = [_centred(c.root @ c.centring, means, sds) for c in each]
        sizes = {
            name: np.sqrt(shares @ np.square([c.term_sizes[name] for c in each]))
            for name in each[0].term_sizes
        }
        root = np.asarray(np.linalg.qr(np.concatenate(roots), mode="r"))
        return cls(*response, means, sds, root, sizes)

    @property
    def centring(self) -> Floats:
        """C with X = `centred`(X) C. It takes coefficients to those of centred predictors."""
        matrix = np.eye(len(self.means))
        if self.intercept is not None:
            matrix[self.intercept] = self.means
        return matrix

    @property
    def intercept(self) -> int | None:
        """The first constant column of X other than zero."""
        return _intercept(self.means, self.sds)

    def centred(self, X: Floats) -> Floats:
        """With an intercept: that column as ones, and the others less their means."""
        return _centred(X, self.means, self.sds)

    def typical_sds(self, name: str, term: Term) -> Floats:
        """Standard deviations at which the term moves the predictor by the response's scale."""
        sizes = self.term_sizes[name]
        if not term._correlated:
            sizes = np.hypot.reduce(sizes, keepdims=True)
        return self.scale / np.where(sizes > 0, sizes, 1)


def _check_size(name: str, values: Floats) -> None:
    """Squares of the data must not overflow."""
    if max(values.max(initial=0), -values.min(initial=0)) > _LARGEST:
        raise ValueError(f"{name} has values beyond {_LARGEST:g} in size; rescale it")


def _intercept(means: Floats, sds: Floats) -> int | None:
    found = np.flatnonzero((sds == 0) & (means != 0))
    return int(found[0]) if len(found) else None


def _centred(X: Floats, means: Floats, sds: Floats) -> Floats:
    intercept = _intercept(means, sds)
    if intercept is None:
        return X
    ones = X[:, intercept] / means[intercept]
    centred = X - ones[:, None] * means
    centred[:, intercept] = ones
    return centred
