"""Learning a linear change of coordinates from warm-up draws and their gradients.

The estimate is the geometric mean of the draws' covariance and the inverse of the gradients'.
For a normal posterior it is exact whatever the draws, so short windows suffice.
"""

import numpy as np

from psomh._typing import Floats

_FIRST_WINDOW = 15
"""Short, because iterations are slowest while the metric is still poor."""
_MOST_SPREADS = 10
"""Along a straight slope the gradient is constant, so the draws' own spread must cap the scale."""
_ROUNDING = 1e-14
"""A relative spread or an eigenvalue below this is rounding error."""
_RIDGE = 1e-5
"""Keeps a covariance invertible, however many draws it comes from."""


def windows(iterations: int, length: int = _FIRST_WINDOW, growth: float = 2) -> list[int]:
    """Lengths that grow from `length` and sum to `iterations`; none if those are too few."""
    lengths = []
    while iterations >= length:
        lengths.append(length if iterations >= (1 + growth) * length else iterations)
        iterations -= lengths[-1]
        length = round(growth * length)
    return lengths


@np.errstate(all="ignore")
def diagonal_scale(points: Floats, gradients: Floats, old: Floats) -> Floats:
    """A standard deviation for each coordinate. Where the window says nothing, `old` stays."""
    spread, pull = points.std(axis=0), gradients.std(axis=0)
    scale = np.minimum(np.sqrt(spread / pull), _MOST_SPREADS * spread)
    moved = spread > _ROUNDING * np.abs(points[0])
    return np.where(moved & np.isfinite(scale) & (scale > 0), scale, old)


@np.errstate(all="ignore")
def diagonal_misfit(points: Floats, gradients: Floats) -> float:
    """How far the best diagonal metric in these coordinates leaves a posterior from N(0, I).

    It rises with the Fisher divergence between the two, and is 1 for independent normals.
    """
    return float(np.mean(points.std(axis=0) * gradients.std(axis=0)))


def dense_root(points: Floats, gradients: Floats, old: Floats) -> Floats:
    """R such that R R' = S solves S G S = C, for the covariances C and G of the two arguments."""
    scale = diagonal_scale(points, gradients, old)
    count, dim = points.shape
    spread, pull = (_ridged(a, dim / count) for a in (points / scale, gradients * scale))
    if not np.isfinite([spread, pull]).all():
        return np.diag(scale)
    half = _power(spread, 0.5)
    return scale[:, None] * (half @ _power(half @ pull @ half, -0.25))


@np.errstate(all="ignore")
def _ridged(rows: Floats, crowding: float) -> Floats:
    """The covariance, shrunk toward a multiple of the identity by more when rows are few."""
    centred = rows - rows.mean(axis=0)
    covariance = centred.T @ centred
    level = covariance.diagonal().mean()
    return covariance / level + (_RIDGE + crowding**2) * np.eye(len(covariance))


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, _ROUNDING) ** exponent) @ vectors.T
