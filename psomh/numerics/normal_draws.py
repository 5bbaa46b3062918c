"""Draws of some coordinates of a centred normal, given the others."""

import numpy as np

from psomh._typing import Floats


def covariance_root(covariance: Floats) -> Floats:
    """R with R R' the nearest positive semi-definite matrix. There may be leading axes."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(0))[..., None, :]


def conditional_draws(covariances: Floats, known: Floats, rng: np.random.Generator) -> Floats:
    """The later coordinates, given the `known` first ones. Both are (draw, coordinate, column).

    Each draw has its own covariance, which its columns share.
    """
    count = known.shape[1]
    across = covariances[:, count:, :count]
    slopes = np.linalg.solve(covariances[:, :count, :count], across.swapaxes(1, 2))
    root = covariance_root(covariances[:, count:, count:] - across @ slopes)
    noise = rng.standard_normal((*root.shape[:2], known.shape[2]))
    return slopes.swapaxes(1, 2) @ known + root @ noise
