"""Random effects with a known covariance among their levels, as from a pedigree or a phylogeny."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from psomh._typing import Floats, Saved, Values
from psomh.latent.design import require_draws
from psomh.latent.rows import TermRows
from psomh.models.glmm.terms.known_precision import KnownPrecisionTerm
from psomh.runtime import validate

_ASYMMETRY, _NEGATIVE = 1e-6, 1e-6
"""Of the largest entry and eigenvalue: what a matrix that was written to six digits can have."""
_LEAST_VARIANCE = 1e-7
"""Of the mean variance. A singular matrix gets this in the directions where it has none."""
_ZERO = 1e-9
"""A partial correlation. The inverse of a pedigree's matrix is sparse, but for rounding."""
_FULL = 0.1
"""With a larger share of entries in the precision, its factor is all but full."""
_MOST_LEVELS = 20_000


class KnownCovarianceTerm(KnownPrecisionTerm):
    """Effects with covariance sd^2 K. `unit` is the root of K's mean diagonal."""

    needs_factor, argument = True, "covariance"

    def __init__(
        self, labels: list[str], names: list[str], has_values: bool, precision: ArrayLike,
        unit: float,
    ) -> None:  # fmt: skip
        super().__init__(labels, names, has_values, "full", precision)
        self.unit = validate.number("the covariance's unit", unit, low=0)
        self.full_precision = self.matrix.nnz > _FULL * self.size**2

    def spanning_basis(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.eye_array(matrix.shape[0], format="csr")

    def stated_matrix(self) -> Floats:
        """Only its inverse is kept."""
        matrix = np.asarray(np.linalg.inv(self.given.toarray()), np.float64)
        return (matrix + matrix.T) / 2

    def population_variance(self, rows: TermRows, values: Values) -> Floats:
        """That of a level with the mean of the diagonal."""
        require_draws(values, [self.sd_variable])
        sizes = np.ones(len(rows)) if rows.values is None else rows.values[:, 0]
        return np.square(np.outer(self.unit * values[self.sd_variable], sizes))

    def describe(self) -> str:
        return super().describe().replace("known precision", "known covariance")

    def typical_sds(self) -> Floats:
        return super().typical_sds() / self.unit

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        raise ValueError(
            f"the new rows have a level of {self.name!r} that its covariance lacks. Include that "
            "level in the matrix when building the model; it needs no rows."
        )

    def saved(self, rows: TermRows) -> Saved:
        return {**super().saved(rows), "covariance_unit": self.unit}


def inverted(what: str, covariance: Any, labels: list[str]) -> tuple[sparse.csr_array, float]:
    """The precision and the unit of a user's matrix, which is called `what`."""
    levels = len(labels)
    if (shape := np.shape(covariance)) != (levels, levels):
        raise ValueError(
            f"{what} must have a row and a column for each of {levels} levels, not {shape}"
        )
    if levels > _MOST_LEVELS:
        raise ValueError(f"{what} has over {_MOST_LEVELS:,} levels: pass its inverse as precision=")
    given = covariance.toarray() if sparse.issparse(covariance) else covariance
    matrix = validate.float_array(what, given, ndim=2)
    require_symmetric(what, matrix, labels)
    variance = float(matrix.diagonal().mean())
    precision = _inverse(what, (matrix + matrix.T) / 2, variance)
    sizes = np.sqrt(precision.diagonal())
    # Rounding in a nearly singular matrix's inverse is as large as what would be dropped.
    if precision.diagonal().max() * variance < _LEAST_VARIANCE**-0.5:
        precision[np.abs(precision) < _ZERO * sizes * sizes[:, None]] = 0
    return sparse.csr_array(precision), variance**0.5


def require_symmetric(what: str, matrix: Floats | sparse.csr_array, labels: list[str]) -> None:
    if (gaps := abs(matrix - matrix.T)).max() > _ASYMMETRY * abs(matrix).max():
        i, j = divmod(int(gaps.argmax()), len(labels))
        raise ValueError(
            f"{what} must be symmetric, but has {matrix[i, j]:g} for {labels[i]!r} and "
            f"{labels[j]!r}, and {matrix[j, i]:g} the other way round"
        )


def _inverse(what: str, matrix: Floats, variance: float) -> Floats:
    from scipy.linalg.lapack import dpotrf, dpotri

    factor, failed = dpotrf(matrix, lower=True)
    if not failed:
        lower = np.tril(dpotri(factor, lower=True)[0])
        if lower.diagonal().max() * variance * _LEAST_VARIANCE < 1:
            return lower + np.tril(lower, -1).T
    variances, axes = np.linalg.eigh(matrix)
    if not variances[0] > -_NEGATIVE * variances[-1]:
        raise ValueError(
            f"{what} must be positive definite or semi-definite, but its eigenvalues run from "
            f"{variances[0]:.3g} to {variances[-1]:.3g}"
        )
    root = axes / np.sqrt(variances.clip(_LEAST_VARIANCE * variance))
    return root @ root.T
