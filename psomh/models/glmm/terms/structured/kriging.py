"""Draws of a Gaussian process at new points, for thousands of posterior draws at once."""

from collections.abc import Callable, Iterator

import numpy as np

from psomh._typing import Floats, Ints

_LENGTH_STEP = 0.01
"""Draws whose length scales are within half a percent share one factorisation."""
MOST_JOINT = 300
"""Of the new points, how many are drawn jointly."""
_NEGLIGIBLE = 1e-10
"""A variance, beside the process's own of 1."""


def by_length(lengths: Floats) -> Iterator[tuple[float, Ints]]:
    """Each group of draws with nearly the same length scale, and its mean."""
    steps = np.round(np.log(lengths / lengths[0]) / _LENGTH_STEP)
    for step in np.unique(steps):
        own = np.flatnonzero(steps == step)
        yield float(lengths[own].mean()), own


def spread_draws(
    points: Floats, joint: Ints, correlations: Callable[[Floats, Floats], Floats],
    explained: Floats, count: int, rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """(draw, point), with the covariance `correlations` less E'E, for E = `explained`.

    Every variance is exact, and so are the covariances with the points that `joint` lists.
    Given those, any others are independent.
    """
    across = correlations(points[joint], points) - explained[:, joint].T @ explained
    variances, axes = np.linalg.eigh(across[:, joint])
    kept = variances > max(_NEGLIGIBLE, -10 * variances[0])
    slopes = (axes[:, kept] / np.sqrt(variances[kept])).T @ across
    left = 1 - np.square(explained).sum(axis=0) - np.square(slopes).sum(axis=0)
    own = np.sqrt(left.clip(0)) * rng.standard_normal((count, len(points)))
    return rng.standard_normal((count, len(slopes))) @ slopes + own
