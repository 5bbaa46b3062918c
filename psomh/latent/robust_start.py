"""A second start for the fit, from which outlying rows cannot have pulled the coefficients.

A heavy-tailed likelihood has a mode for each set of rows that it could take as the good ones. The
usual start is in effect least squares, and so it sides with any outliers that have leverage. This
one is least trimmed squares, by random subsets and concentration steps.
"""

import math

import numpy as np

from psomh._typing import Floats
from psomh.latent.family_parameters import ResidualScale
from psomh.latent.observations import Observations, RowSums

_ROWS, _ROWS_PER_COLUMN = 500, 10
"""The rows that are sampled. They need only tell one mode from another."""
_SUBSETS, _SUBSET_WORK = 100, 3e7
"""With a third of the rows bad, one of 100 subsets is probably clean for up to 8 columns.

Wider models get fewer subsets, within this many multiplications, and rely on the leverages.
"""
_CONCENTRATION_STEPS = 3
"""These rank the subsets well enough, since the exact likelihood is climbed afterwards."""
_RIDGE = 1e-6
"""Relative to the columns' squares. A column that a subset does not fix then stays as it was."""
_LOG_WIDENING = 12.0
"""With its scale this much larger, a family is normal over the whole range of the residuals."""
_LEAST_SHRINKAGE = 1e-8
"""Ties can leave no spread. From this near zero, the fit finds whether the scale collapses."""
_NORMAL_QUARTILE = 0.6745


def robust_start(data: RowSums, point: Floats) -> Floats:
    """`point`, with the dense effects of the first predictor and the parameters fitted again."""
    layout = data.layout
    stride = max(1, data.pooled_rows // max(_ROWS, _ROWS_PER_COLUMN * layout.dense_size))
    columns, residuals = map(np.hstack, zip(*data.each(_sample, point, stride), strict=True))
    change = _least_trimmed_squares(columns.T, residuals)
    spread = np.median(np.abs(residuals - change @ columns)) / _NORMAL_QUARTILE
    start = point.copy()
    start[: len(change)] += change
    for at, parameter in enumerate(layout.family.parameters, layout.parameters.start):
        if not isinstance(parameter, ResidualScale):
            start[at] = parameter.start(layout.response)
        else:
            start[at] = math.log(max(spread, _LEAST_SHRINKAGE * math.exp(point[at])))
    return start


def _sample(part: Observations, point: Floats, stride: int) -> tuple[Floats, Floats]:
    """Some rows' dense columns, and the change in its predictor that each row would like."""
    family, parameters = part.layout.family.unpinned(point[part.layout.parameters])
    widening = [_LOG_WIDENING * isinstance(each, ResidualScale) for each in family.parameters]
    kernel = family.kernel(part.statistics, part.kernel_at(point).base)
    if family.scale_predictor is not None:
        wider = _LOG_WIDENING * (np.arange(len(kernel.base)) == family.scale_predictor)
        kernel = kernel.for_rows(kernel.statistics, kernel.base + wider[:, None])
    rows = kernel.at_base(parameters + widening, definite=True)
    residuals = np.clip(np.nan_to_num(rows.score[0] / rows.curvature[0, 0]), -1e100, 1e100)
    return part.design.dense[: part.design.column_starts[1], ::stride], residuals[::stride]


def _least_trimmed_squares(X: Floats, y: Floats) -> Floats:
    """Coefficients that fit the better half of the rows closely."""
    rows, size = X.shape
    if not size or rows <= size:
        return np.zeros(size)
    half, ridge = (rows + size + 1) // 2, np.diag(_RIDGE * np.square(X).mean(axis=0) + 1e-300)
    leverages = (X * np.linalg.solve(X.T @ X + ridge, X.T).T).sum(axis=1)
    count = int(min(_SUBSETS, _SUBSET_WORK // (rows * size**2)))
    subsets = _least(np.random.default_rng(0).random((count, rows)), size)
    chosen = np.vstack([_least(leverages[None], half), subsets])
    for _ in range(_CONCENTRATION_STEPS + 1):
        weighted = X.T * chosen[:, None]
        coefficients = np.linalg.solve(weighted @ X + ridge, weighted @ y[:, None])[..., 0]
        squares = np.square(y - coefficients @ X.T)
        chosen = _least(squares, half)
    return coefficients[squares.sum(axis=1, where=chosen).argmin()]


def _least(values: Floats, count: int) -> np.ndarray:
    """A mask of the `count` least values in each row."""
    return values.argsort(axis=1).argsort(axis=1) < count
