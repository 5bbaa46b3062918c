"""The algebra of an intrinsic conditional autoregression on a map with any number of parts."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from psomh._core.latent.selected_inverse import inverse_diagonal
from psomh._core.latent.sparse_cholesky import elimination_tree
from psomh._typing import Floats, Ints
from psomh.models.glmm.terms.known_precision import wavelet_basis
from psomh.numerics.sparse_factor import log_determinant, symmetric_lu
from psomh.runtime.forks import cached_property

_DEEPEST_TREE = 1000
"""A deeper one, as a long chain of areas has, gives an ill-conditioned basis."""
_LOGITS = np.array([-6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 8, 10, 13])
"""Of the mixing shares at which a distance is computed. Its log is smooth between them."""


class Neighbourhood:
    """Each connected part sums to zero, and is scaled so that the geometric mean of its variances
    is 1. An island is an independent effect of variance 1 (Freni-Sterrantino and others, 2018).

    Attributes:
        sizes: The areas in each part.
        increments: R, where R'R is the precision of the areas' effects.
        basis: Of the effects that meet the constraints.
    """

    def __init__(self, areas: int, pairs: Ints, weights: Floats) -> None:
        signs = np.sqrt(weights)[:, None] * [1, -1]
        steps = sparse.csr_array(
            (signs.ravel(), pairs.ravel(), 2 * np.arange(len(pairs) + 1)), (len(pairs), areas)
        )
        laplacian = sparse.csr_array(steps.T @ steps)
        self.part = connected_components(laplacian, directed=False)[1]
        self.sizes = np.bincount(self.part)
        island = self.sizes[self.part] == 1
        parents = _parents(laplacian)
        variances = np.where(island, 1, self._variances(laplacian, parents < 0))
        scales = np.exp(np.bincount(self.part, np.log(variances)) / self.sizes)
        self._total_variance = float(np.sum(variances / scales[self.part]))
        alone = sparse.eye_array(areas, format="csr")[np.flatnonzero(island)]
        scaled = sparse.diags_array(np.sqrt(scales[self.part[pairs[:, 0]]])) @ steps
        self.increments = sparse.csr_array(sparse.vstack([scaled, alone], "csr"))
        if (basis := _tree_basis(parents, alone)) is None:
            basis = wavelet_basis(sparse.csr_array(laplacian + alone.T @ alone))
        self.basis = basis

    def _variances(self, laplacian: sparse.csr_array, roots: NDArray[np.bool_]) -> Floats:
        """The diagonal of the pseudo-inverse, from the inverse with each part's root anchored."""
        typical = laplacian.diagonal().max()
        factor = symmetric_lu((laplacian + sparse.diags_array(typical * roots)).tocsc())
        lower = sparse.tril(factor.L, -1, "csc")
        pattern = lower.indptr.astype(np.intc), lower.indices.astype(np.intc)
        anchored = inverse_diagonal(*pattern, lower.data, factor.U.diagonal())[factor.perm_c]
        with_mean = factor.solve(np.ones(len(roots))) / self.sizes[self.part]
        of_mean = np.bincount(self.part, with_mean) / self.sizes
        return anchored - 2 * with_mean + of_mean[self.part]

    def distance_from_independence(self, logits: Floats) -> Floats:
        """Of BYM2 with these mixing shares, within the effects that meet the constraints."""
        from scipy.interpolate import CubicSpline

        shares, computed = (1 / (1 + np.exp(-each)) for each in (logits, _LOGITS))
        rates = CubicSpline(_LOGITS, np.log(self._distances / computed), bc_type="clamped")
        return np.maximum.accumulate(shares * np.exp(rates(logits.clip(*_LOGITS[[0, -1]]))))

    @cached_property
    def _distances(self) -> Floats:
        """With R's eigenvalues e, the covariance has 1 - share + share / e."""
        precision = self.increments.T @ self.increments
        identity, constraints = sparse.eye_array(len(self.part)), np.count_nonzero(self.sizes > 1)
        shares = 1 / (1 + np.exp(-_LOGITS))
        gram = self.basis.T @ self.basis
        whole = log_determinant(symmetric_lu((self.basis.T @ precision @ self.basis).tocsc()))
        logs = np.array(
            [
                log_determinant(symmetric_lu(((1 - share) * precision + share * identity).tocsc()))
                - constraints * np.log(share)
                for share in shares
            ]
        )
        logs -= whole - log_determinant(symmetric_lu(gram.tocsc()))
        squares = shares * (self._total_variance - gram.shape[0]) - logs
        # On a map where every area neighbours every other, the two models are the same.
        return np.sqrt(np.maximum(squares, 1e-12 * shares**2))


def _parents(laplacian: sparse.csr_array) -> Ints:
    """Each area's parent under a fill-reducing order, or -1 for the last of its part."""
    order = np.argsort(
        symmetric_lu((laplacian + sparse.diags_array(laplacian.diagonal() + 1)).tocsc()).perm_c
    )
    lower = sparse.tril(laplacian[order][:, order], -1, "csr")
    above = elimination_tree(lower.indptr.astype(np.intc), lower.indices.astype(np.intc))
    return np.where(above < 0, -1, order[above])[np.argsort(order)]


def _tree_basis(parents: Ints, alone: sparse.csr_array) -> sparse.csr_array | None:
    """A column for each area less its parent, and one for each island. None if the tree is deep.

    The columns' own precision then needs about twice the arithmetic of the areas' to factorise,
    where orthonormal wavelets need twenty times.
    """
    children, size = np.flatnonzero(parents >= 0), len(parents)
    depths, above = 1 * (parents >= 0), np.where(parents >= 0, parents, np.arange(size))
    for _ in range(size.bit_length()):  # each round doubles the generations that are counted
        depths, above = depths + depths[above], above[above]
    if depths.max() > _DEEPEST_TREE:
        return None
    identity = sparse.eye_array(size, format="csr")
    return sparse.csr_array(
        sparse.vstack([identity[children] - identity[parents[children]], alone]).T
    )
