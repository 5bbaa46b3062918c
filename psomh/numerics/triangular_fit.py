"""Fits a `TriangularMap` to weighted points, by one regression for each coordinate."""

import math
from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import lapack

from psomh._core.transport import CLIP, KNEE, TriangularMap
from psomh._typing import Floats, Ints

_SCORES = np.linspace(-2.25, 2.25, 19)
"""Where a marginal's quantiles are matched: as far out as a few hundred points reach."""
_CHANCES = np.array([0.5 * math.erfc(-score / 2**0.5) for score in _SCORES])
_GRID = np.sinh(np.linspace(-3, 3, 61))
"""The scores at which a bend is tabulated, to invert it."""
_LEAST_SLOPE = 0.15
"""Of a bend, over its mean slope. It keeps the lighter tail from being cut short."""
_SIGNIFICANT = 2.5
"""Standard errors. Most curves are absent, and to fit them all would add more noise than shape."""
_PRIOR_POINTS = 25.0
"""Each coefficient is drawn toward zero as if by this many points."""
_LARGEST_SQUARE = 9.0
"""A squared residual counts for at most this in a scoring step, which would otherwise overshoot."""


def linear_map(centre: Floats, root: Floats) -> TriangularMap:
    """z to centre + root @ z, for a lower triangular `root`."""
    sds = np.linalg.norm(root, axis=1)
    scaled = root / sds[:, None]
    means = np.tril(-scaled.diagonal()[:, None] * np.linalg.inv(scaled), -1)
    bends = np.column_stack([centre, sds, sds, 0 * sds, 0 * sds])
    log_sds = np.diag(np.log(scaled.diagonal()))
    return TriangularMap(means, log_sds, np.zeros((0, 3), np.intp), np.zeros(0), bends)


def fit_triangular_map(points: Floats, counts: Floats) -> TriangularMap:
    """The map that makes `points` most like standard normals. `counts` sum to their ESS."""
    columns = np.ascontiguousarray(points.T)
    bends = _bends(columns, counts)
    tables = bends @ _bend_terms(_GRID)
    scores = np.array([np.interp(x, row, _GRID) for x, row in zip(columns, tables, strict=True)])
    ones = np.ones((1, len(points)))
    plain = np.concatenate([ones, scores])
    clipped = np.concatenate([ones, scores / np.sqrt(1 + np.square(scores / CLIP))])
    means, log_sds = np.zeros((2, len(scores), len(scores)))
    triples, curves = [], []
    for j, score in enumerate(scores):
        slopes, spreads, pairs = _conditional(score, plain[: j + 1], clipped[: j + 1], counts)
        means[j, j], means[j, :j] = slopes[0], slopes[1 : j + 1]
        log_sds[j, j], log_sds[j, :j] = spreads[0], spreads[1:]
        triples += [(j, first, second) for first, second in pairs.T.tolist()]
        curves.append(slopes[j + 1 :])
    indices = np.array(triples, np.intp).reshape(-1, 3)
    return TriangularMap(means, log_sds, indices, np.concatenate(curves), bends)


def _bend_terms(scores: Floats) -> Floats:
    above = (np.hypot(scores, KNEE) + scores) / 2
    below = above - scores
    return np.array([np.ones(len(scores)), above, -below, above**2, -(below**2)])


@cache
def _subset_solvers() -> Floats:
    """For each subset of a bend's four slopes, the matrix that gives its least squares fit."""
    subsets = np.array([(1, *used) for used in product((0, 1), repeat=4)])[:, :, None]
    return subsets * np.linalg.pinv((subsets * _bend_terms(_SCORES)).swapaxes(1, 2))


def _bends(columns: Floats, counts: Floats) -> Floats:
    """Least squares on each column's quantiles, with no slope negative."""
    quantiles = np.empty((len(columns), len(_SCORES)))
    for j, column in enumerate(columns):
        order = np.argsort(column)
        shares = counts[order] / counts.sum()
        quantiles[j] = np.interp(_CHANCES, np.cumsum(shares) - shares / 2, column[order])
    floor = _LEAST_SLOPE * (quantiles[:, -1:] - quantiles[:, :1]) / np.ptp(_SCORES)
    quantiles -= floor * _SCORES
    fits = quantiles @ _subset_solvers().swapaxes(1, 2)  # (subset, column, coefficient)
    misses = np.square(fits @ _bend_terms(_SCORES) - quantiles).sum(axis=2)
    best = np.where((fits[..., 1:] >= 0).all(axis=2), misses, np.inf).argmin(axis=0)
    return fits[best, np.arange(len(columns))] + floor * [0, 1, 1, 0, 0]


def _conditional(
    score: Floats, plain: Floats, clipped: Floats, counts: Floats
) -> tuple[Floats, Floats, Ints]:
    """One score's regression on those before it, which follow a row of ones.

    Returns the coefficients of its mean, those of its log sd, and the pairs that curve the mean.
    """
    slopes = _solve((plain * counts) @ plain.T, plain @ (counts * score), 1.0)
    residuals, spreads = score - slopes @ plain, np.zeros(len(plain))
    spreads[0] = 0.5 * math.log(counts @ np.square(residuals) / counts.sum())
    if len(plain) == 1:
        return slopes, spreads, np.zeros((2, 0), np.intp)
    information = 2 * (clipped * counts) @ clipped.T

    def rescored(spreads: Floats) -> Floats:
        squares = np.minimum(np.square(residuals) * np.exp(-2 * spreads @ clipped), _LARGEST_SQUARE)
        pull = clipped @ (counts * (squares - 1)) + information @ spreads
        return _solve(information, pull, 2 * _PRIOR_POINTS)

    spreads = rescored(spreads)
    weights, earlier = counts * np.exp(-2 * spreads @ clipped), clipped[1:]
    pulls = earlier * (weights * residuals)
    ratios = np.tril(np.abs(pulls @ earlier.T) / np.sqrt(np.square(pulls) @ np.square(earlier).T))
    strongest = np.argsort(-ratios.ravel())[: 2 * len(plain)]
    pairs = np.array(np.divmod(strongest[ratios.ravel()[strongest] > _SIGNIFICANT], len(earlier)))
    design = np.concatenate([plain, earlier[pairs[0]] * earlier[pairs[1]]])
    weighted = design * weights
    slopes = _solve(weighted @ design.T, weighted @ score, _PRIOR_POINTS)
    residuals = score - slopes @ design
    return slopes, rescored(rescored(spreads)), pairs


def _solve(information: Floats, pull: Floats, ridge: float) -> Floats:
    """Normal equations, with a ridge on all but the first coefficient."""
    matrix = information.copy()
    matrix.flat[len(matrix) + 1 :: len(matrix) + 1] += ridge
    return lapack.dposv(matrix, pull)[1]
