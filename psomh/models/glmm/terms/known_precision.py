"""Random effects with a known precision among their levels, such as an ICAR's."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.rows import TermRows
from psomh.latent.term import DesignSlot, LevelForm, LevelSteps, SparseMatrix, TermPoints
from psomh.models.glmm.terms.random_term import RandomTerm
from psomh.numerics.sparse_factor import symmetric_lu

# Each is relative to the matrix's own entries, and is what rounding in a user's matrix could leave.
_LEAST_PIVOT, _ASYMMETRY, _ZERO_ROW_SUM = 1e-10, 1e-8, 1e-9


class KnownPrecisionTerm(RandomTerm):
    """Effects with precision K / sd^2. They are basis @ x, where x has a positive definite one.

    Where the rows of a connected group of levels sum to zero, as an ICAR's do, K says nothing of
    the group's mean. There the basis spans the effects that sum to zero, with Haar wavelets:
    they are orthonormal and leave everything sparse. A level with no neighbours and a zero
    diagonal is an independent effect of unit precision.
    """

    argument = "precision"
    """That of `from_formula` which takes its `stated_matrix`."""

    def __init__(
        self, labels: list[str], names: list[str], has_values: bool, covariance: str,
        precision: ArrayLike,
    ) -> None:  # fmt: skip
        super().__init__(labels, names, has_values, covariance)
        if self.columns > 1:
            raise ValueError("a term with a known precision must have one effect per level")
        self.given = _symmetric(precision, len(labels))
        matrix = self._level_matrix()
        self.basis = self.spanning_basis(matrix)
        self.matrix = (self.basis.T @ matrix @ self.basis).tocsc()
        self.size = self.basis.shape[1]
        self.half_log_det = float(np.log(self._factor()[0].diagonal()).sum())

    def stated_matrix(self) -> ArrayLike:
        return self.given

    def spanning_basis(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return wavelet_basis(matrix)

    def _level_matrix(self) -> sparse.csr_array:
        alone = abs(self.given).sum(axis=1) == 0
        return (self.given + sparse.diags_array(alone * 1.0)).tocsr()

    def _factor(self) -> tuple[sparse.sparray, Ints]:
        """L and the position of each coordinate in it, with `matrix` = L L' in that order."""
        try:
            factor = symmetric_lu(self.matrix)
            pivots = factor.U.diagonal()
            scale = self.matrix.diagonal()[np.argsort(factor.perm_c)]
            definite = (factor.perm_r == factor.perm_c).all() and (
                pivots > _LEAST_PIVOT * abs(scale)
            ).all()
        except RuntimeError:
            definite = False
        if not definite:
            raise ValueError(
                "precision must be positive definite, except that the rows of a connected group "
                "of levels may sum to zero"
            )
        return factor.L @ sparse.diags_array(np.sqrt(pivots)), factor.perm_c

    def describe(self) -> str:
        return f"{super().describe()}, known precision"

    def elimination_order(self) -> Ints:
        """An order of the coordinates that keeps a Cholesky factor sparse, data included."""
        links = abs(self.matrix) + abs(self.basis).T @ abs(self.basis)
        dominant = links + sparse.diags_array(links.sum(axis=1))
        return np.argsort(symmetric_lu(dominant.tocsc()).perm_c)

    def slots(self, rows: TermRows) -> list[DesignSlot]:
        return basis_slots(self.basis, rows)

    def level_form(self, rows: TermRows) -> LevelForm:
        matrix = self._level_matrix()
        group, proper = _groups(matrix)
        members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        zero_sums: list[Ints] = [members[j] for j in np.flatnonzero(~proper)]
        return LevelForm(self.basis, super().slots(rows), [lower_triangle(matrix)], zero_sums)

    def level_steps(self) -> LevelSteps | None:
        if self.size == len(self.labels):
            return None
        return lambda level: [self.basis[[level]].toarray()[0]]

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        raise ValueError(
            f"{self.name!r} has a known precision, which says nothing of an unseen level. Include "
            "that level in the precision matrix and in the levels when building the model."
        )

    def matrices(self) -> Iterator[SparseMatrix]:
        yield lower_triangle(self.matrix)

    def log_constant(self) -> float:
        return self.half_log_det

    def sample_prior(self, count: int, rng: np.random.Generator) -> TermPoints:
        theta, (lower, position) = self.hyperpriors()[0].sample(count, rng)[:, None], self._factor()
        z = np.exp(theta) * rng.standard_normal((count, self.size))
        return TermPoints(symmetric_lu(self.matrix).solve((lower @ z.T)[position]).T, theta)

    def effects(self, x: Floats) -> Floats:
        return x @ self.basis.T

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        points = super().locate(values, rng)
        return TermPoints(points.x @ self.basis, points.theta)

    def saved(self, rows: TermRows) -> Saved:
        matrix = self.given.tocoo()
        entries = {"row": matrix.row, "column": matrix.col, "value": matrix.data}
        return {**self.saved_design(rows), "precision": entries}


def basis_slots(basis: sparse.csr_array, rows: TermRows) -> list[DesignSlot]:
    """A slot for each column that covers a level. Levels with fewer are padded with zeros."""
    counts, scale = np.diff(basis.indptr), 1.0 if rows.values is None else rows.values[:, 0]
    slot = np.arange(counts.max())[:, None]
    entry = basis.indptr[:-1] + np.minimum(slot, counts - 1)
    pairs = zip(basis.indices[entry], basis.data[entry] * (slot < counts), strict=True)
    return [DesignSlot(at[rows.codes], scale * values[rows.codes]) for at, values in pairs]


def lower_triangle(matrix: sparse.sparray) -> SparseMatrix:
    entries = matrix.tocoo()
    lower = entries.row >= entries.col
    return SparseMatrix(entries.row[lower], entries.col[lower], entries.data[lower])


def _symmetric(precision: ArrayLike, levels: int) -> sparse.csr_array:
    try:
        matrix = sparse.csr_array(precision, dtype=np.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"precision must be a dense or sparse matrix: {error}") from None
    if matrix.shape != (levels, levels):
        raise ValueError(f"precision must have shape {(levels, levels)}, not {matrix.shape}")
    if not np.isfinite(matrix.data).all():
        raise ValueError("precision must be finite")
    if abs(matrix - matrix.T).max() > _ASYMMETRY * abs(matrix).max():
        raise ValueError("precision must be symmetric")
    matrix = (matrix + matrix.T) / 2
    matrix.eliminate_zeros()
    return matrix


def _groups(matrix: sparse.csr_array) -> tuple[Ints, NDArray[np.bool_]]:
    """Each level's connected group, and whether each group is proper: not every row sums to 0."""
    count, group = connected_components(matrix, directed=False)
    anchored = abs(matrix.sum(axis=1)) > _ZERO_ROW_SUM * abs(matrix.diagonal())
    return group, np.bincount(group, anchored, count) > 0


def wavelet_basis(matrix: sparse.csr_array) -> sparse.csr_array:
    """Unit vectors for the levels of proper groups, and wavelets for those that sum to zero."""
    group, proper = _groups(matrix)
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
