"""Terms with a known precision among their levels."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from psomh._typing import Floats, Ints


class Structure:
    """A checked precision K, in coordinates t where it is positive definite: effects = basis @ t.

    Where the rows of a connected group of levels sum to zero, as an ICAR's do, K says nothing of
    the group's mean. There the basis spans the effects that sum to zero, with Haar wavelets:
    they are orthonormal and leave everything sparse. A level with no neighbours and a zero
    diagonal is an independent effect of unit precision.
    """

    def __init__(self, precision: Any, levels: int) -> None:
        self.matrix = _symmetric(precision, levels)
        matrix = self.matrix + sparse.diags_array((abs(self.matrix).sum(axis=1) == 0) * 1.0)
        self.basis = _basis(matrix.tocsr())
        self.precision = (self.basis.T @ matrix @ self.basis).tocsc()
        self.size = self.basis.shape[1]
        lower = self._factor()[0]
        self.log_det = 2 * float(np.log(lower.diagonal()).sum())

    def _factor(self) -> tuple[Any, Ints]:
        """L and the position of each coordinate in it, with precision = L L' in that order."""
        try:
            factor = _symmetric_lu(self.precision)
            pivots = factor.U.diagonal()
            scale = self.precision.diagonal()[np.argsort(factor.perm_c)]
            definite = (factor.perm_r == factor.perm_c).all() and (
                pivots > 1e-10 * abs(scale)
            ).all()
        except RuntimeError:
            definite = False
        if not definite:
            raise ValueError(
                "precision must be positive definite, except that the rows of a connected group "
                "of levels may sum to zero"
            )
        return factor.L @ sparse.diags_array(np.sqrt(pivots)), factor.perm_c

    def colour(self, z: Floats) -> Floats:
        """Coordinates with unit variance parameter, from a standard normal in each row."""
        lower, position = self._factor()
        return _symmetric_lu(self.precision).solve((lower @ z.T)[position]).T

    def elimination_order(self) -> Ints:
        """An order of the coordinates that keeps a Cholesky factor sparse, data included."""
        links = abs(self.precision) + abs(self.basis).T @ abs(self.basis)
        dominant = links + sparse.diags_array(links.sum(axis=1))
        return np.argsort(_symmetric_lu(dominant.tocsc()).perm_c)

    def slots(self) -> tuple[Ints, Floats]:
        """The basis as (slot, level) arrays of coordinates and multipliers, padded with zeros."""
        counts = np.diff(self.basis.indptr)
        slot = np.arange(counts.max())[:, None]
        entry = self.basis.indptr[:-1] + np.minimum(slot, counts - 1)
        return self.basis.indices[entry], self.basis.data[entry] * (slot < counts)


def _symmetric_lu(matrix: Any) -> Any:
    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def _symmetric(precision: Any, levels: int) -> Any:
    try:
        matrix = sparse.csr_array(precision, dtype=np.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"precision must be a dense or sparse matrix: {error}") from None
    if matrix.shape != (levels, levels):
        raise ValueError(f"precision must have shape {(levels, levels)}, not {matrix.shape}")
    if not np.isfinite(matrix.data).all():
        raise ValueError("precision must be finite")
    if abs(matrix - matrix.T).max() > 1e-8 * abs(matrix).max():
        raise ValueError("precision must be symmetric")
    matrix = (matrix + matrix.T) / 2
    matrix.eliminate_zeros()
    return matrix


def _basis(matrix: Any) -> Any:
    count, group = connected_components(matrix, directed=False)
    anchored = abs(matrix.sum(axis=1)) > 1e-9 * abs(matrix.diagonal())
    proper = np.bincount(group, anchored, count) > 0
    fixed = np.flatnonzero(proper[group])
    parts = [(fixed, np.arange(len(fixed)), np.ones(len(fixed)))]
    size = len(fixed)
    # Neighbours end up near each other, so most wavelets cover a compact patch of levels.
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    order = order[np.argsort(group[order], kind="stable")]
    ends = np.cumsum(np.bincount(group))
    low, high = (ends - np.bincount(group))[~proper], ends[~proper]
    while len(low):
        middle, widths = (low + high) // 2, high - low
        which = np.repeat(np.arange(len(low)), widths)
        at = low[which] + np.arange(len(which)) - (np.cumsum(widths) - widths)[which]
        ratio = np.sqrt((high - middle) / (middle - low))[which]
        values = np.where(at < middle[which], ratio, -1 / ratio) / np.sqrt(widths[which])
        parts.append((order[at], size + which, values))
        size += len(low)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        low, high = low[high - low > 1], high[high - low > 1]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(matrix.shape[0], size))
