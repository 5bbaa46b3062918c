"""A score test of whether a basis is too coarse: do the rows ask for shorter waves than it has?"""

from collections.abc import Callable

import numpy as np

from psomh._typing import Floats, Ints

_MOST_ROWS = 4000
"""A pattern that this many rows do not show is small beside their noise."""
_MOST_ADDED = 60
"""The waves number twice the basis, or at most this many more."""
_SURE = 4.5
"""Standard normal deviates. Chance gives more to one of sixty waves once in 2,500 fits."""
_DISTINCT = 0.1
"""A wave that keeps less than this share of its length outside the basis is not a new one."""


def _lowest_orders(widths: Floats, count: int) -> Ints:
    """(wave, dimension): the half periods of the longest waves in a box."""
    dimensions = len(widths)
    # A box of orders that surely holds the ball of the lowest `count`.
    reach = 2 * (count / np.prod(widths)) ** (1 / dimensions)
    orders = np.indices(np.minimum(np.ceil(reach * widths).astype(int) + 1, count))
    orders = orders.reshape(dimensions, -1).T
    return orders[np.argsort(np.square(orders / widths).sum(axis=1), kind="stable")[:count]]


def too_coarse(points: Floats, scores: Floats, basis: Callable[[Ints], Floats]) -> bool:
    """`basis` gives the columns of some of the rows, which have these `points` and `scores`.

    The variances are those of the scores themselves, so overdispersion is not taken for a pattern.
    """
    some = np.random.default_rng(0).permutation(len(points))[:_MOST_ROWS]
    points, scores, own = points[some], scores[some], basis(some)
    if not (widths := np.ptp(points, axis=0)).all():
        return False
    orders = _lowest_orders(widths, own.shape[1] + min(own.shape[1] + 2, _MOST_ADDED))
    angles = np.pi * (points - points.min(axis=0)) / widths
    waves = np.prod([np.cos(np.outer(a, n)) for a, n in zip(angles.T, orders.T, strict=True)], 0)
    known = _orthonormal(np.column_stack([own, np.ones(len(own))]), 1e-6)
    fresh = waves - known @ (known.T @ waves)
    new = np.linalg.norm(fresh, axis=0) > _DISTINCT * np.linalg.norm(waves, axis=0)
    parts = fresh[:, new] * scores[:, None]
    if not (sizes := np.linalg.norm(parts, axis=0)).all() or not new.any():
        return False
    axes = _orthonormal(parts / sizes, 0.01)
    squares, df = np.square(axes.sum(axis=0)).sum(), axes.shape[1]
    # Wilson and Hilferty's cube root makes a chi-square nearly normal.
    together = (np.cbrt(squares / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))
    return bool(max(together, np.abs(parts.sum(axis=0) / sizes).max()) > _SURE)


def _orthonormal(columns: Floats, least: float) -> Floats:
    """For the directions whose length is at least this share of the longest."""
    squares, axes = np.linalg.eigh(columns.T @ columns)
    kept = squares > least**2 * squares[-1]
    return columns @ (axes[:, kept] / np.sqrt(squares[kept]))
