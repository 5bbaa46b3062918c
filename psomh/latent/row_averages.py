"""The derivatives that proposals use for each row: averaged over its spread, and never convex."""

from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.linalg import hadamard

from psomh._core.latent.family_kernel import FamilyKernel, RowDerivatives
from psomh._typing import Floats

_NODES = {1: 5, 2: 3}
"""Gauss-Hermite nodes for each predictor, by their number."""
_LEAST_MATCH, _MOST_MATCH = 0.2, 2.0
"""Limits on the rescaling of a stand-in. Far from the mode, the true total may be anything."""
_JITTER = 1e-9
"""Of a unit diagonal. It keeps a predictor that has no curvature from making a matrix singular."""


@cache
def _normal_rule(predictors: int) -> tuple[Floats, Floats]:
    """Nodes and masses. With many predictors they have only the right means and covariances."""
    if predictors not in _NODES:
        signs = hadamard(1 << predictors.bit_length(), np.float64)
        return signs[:, 1 : predictors + 1].copy(), np.full(len(signs), 1 / len(signs))
    nodes, masses = hermegauss(_NODES[predictors])
    grid = np.array(list(product(range(len(nodes)), repeat=predictors)))
    return nodes[grid], (masses / masses.sum())[grid].prod(axis=1)


def averaged(
    kernel: FamilyKernel, parameters: Floats, spread: Floats | None, definite: bool = True
) -> RowDerivatives:
    """Over normal shifts of the predictors whose sds are `spread`, if there is one."""
    if spread is None or not spread.size:
        return kernel.at_base(parameters, definite)
    return kernel.averaged(parameters, spread, *_normal_rule(len(spread)), definite)


def with_matched_curvature(stand_in: RowDerivatives, exact: RowDerivatives) -> RowDerivatives:
    """The stand-in, with the one change of axes in all rows that gives it the exact total.

    A stand-in that drops negative curvatures and cross terms is too large and too round. This
    mends both on average, and leaves every row's curvature positive.
    """
    ours, theirs = stand_in.curvature.sum(axis=2), exact.curvature.sum(axis=2)
    if not np.isfinite(ours + theirs).all():
        return stand_in
    sizes = np.sqrt(np.where(ours.diagonal() > 0, ours.diagonal(), 1))[:, None]
    root = sizes * np.linalg.cholesky(ours / sizes / sizes.T + _JITTER * np.eye(len(ours)))
    inverse = np.linalg.inv(root / sizes) / sizes.T
    ratios, axes = np.linalg.eigh(inverse @ theirs @ inverse.T)
    change = root @ (axes * np.sqrt(ratios.clip(_LEAST_MATCH, _MOST_MATCH))) @ axes.T @ inverse
    rows = np.kron(change, change) @ stand_in.curvature.reshape(change.size, -1)
    return stand_in._replace(curvature=rows.reshape(stand_in.curvature.shape))
