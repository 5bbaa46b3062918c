"""Factors of sparse positive definite matrices."""

from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


def symmetric_lu(matrix: sparse.sparray) -> SuperLU:
    """L D L' in a fill-reducing order: `L` has a unit diagonal, and D is the diagonal of `U`."""
    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
