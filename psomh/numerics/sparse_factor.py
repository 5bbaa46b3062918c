"""Factors of sparse positive definite matrices."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


def symmetric_lu(matrix: sparse.sparray) -> SuperLU:
    """L D L' in a fill-reducing order: `L` has a unit diagonal, and D is the diagonal of `U`."""
    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def log_determinant(factor: SuperLU) -> float:
    return float(np.log(np.abs(factor.U.diagonal())).sum())
