"""Derivatives by finite differences, with steps fitted to the function's own scale.

`density` scores a point per row. `steps` is a square matrix with a step per row; by default the
steps follow the axes.
"""

import math
from collections.abc import Callable, Generator

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats
from psomh.numerics.newton import Gradient, equilibrated, inverse_root

Density = Callable[[Floats], Floats]

_LEAST_WIDTH = 0.01  # in standard deviations; so short a step sees an almost exact quadratic
_FIRST_STEP = 1e-3  # relative to the coordinate; a guess, until the curvature has been seen
# A step's factor is limited in each round, since a step of the wrong size measures curvature badly.
_ROUNDS, _FACTOR_RANGE, _RETREAT = 8, (0.01, 30), 0.1
_LEAST_EIGENVALUE = 0.05  # of a Hessian with unit diagonal; below it, the steps are too correlated
_FORWARD_STEP, _CENTRAL_STEP = 1.5e-8, 1e-6  # relative; each balances rounding against truncation


def step_width(value: float, noise: float = 0.0) -> float:
    """A step, in standard deviations, whose second difference stands well above the errors."""
    return min(max(_LEAST_WIDTH, 3 * (noise + 2e-16 * abs(value)) ** 0.25), 1.0)


def both_ways(density: Density, point: Floats, steps: Floats) -> Floats:
    """The values one step ahead and one step behind, as two rows."""
    return density(np.concatenate([point + steps, point - steps])).reshape(2, -1)


@np.errstate(all="ignore")
def scaled_steps(
    density: Density, point: Floats, steps: Floats | None = None, width: float | None = None
) -> Floats:
    """`steps`, each stretched or shrunk to about `width` conditional standard deviations."""
    centre = density(point[None])[0]
    width = width or step_width(centre)
    steps = np.diag(_FIRST_STEP * np.maximum(np.abs(point), 1.0)) if steps is None else steps.copy()
    unsettled = np.arange(len(steps))
    for _ in range(_ROUNDS):
        above, below = both_ways(density, point, steps[unsettled])
        factor = np.clip(width / np.sqrt(abs(above + below - 2 * centre)), *_FACTOR_RANGE)
        # On a straight slope there is no curvature to find, however far the step reaches.
        factor = np.minimum(factor, np.maximum(1.0, 4 / np.abs(above - below)))
        factor[~np.isfinite(above + below)] = _RETREAT
        steps[unsettled] *= factor[:, None]
        unsettled = unsettled[(factor < 0.5) | (factor > 2)]
        if not len(unsettled):
            break
    return steps


@np.errstate(all="ignore")
def gradient(density: Density, point: Floats, steps: Floats | None = None) -> tuple[float, Floats]:
    """The value and the gradient, from a four-point rule. `steps` are used as they are."""
    if steps is None:
        steps = scaled_steps(density, point)
    moves = np.concatenate([steps, -steps, steps / 2, -steps / 2])
    values = density(np.concatenate([point[None], point + moves]))
    above, below, near_above, near_below = values[1:].reshape(4, -1)
    slopes = (8 * (near_above - near_below) - (above - below)) / 6
    return float(values[0]), np.asarray(np.linalg.solve(steps, slopes), dtype=np.float64)


@np.errstate(all="ignore")
def hessian(
    density: Density,
    point: Floats,
    steps: Floats | None = None,
    *,
    width: float | None = None,
    gradient: Gradient | None = None,
) -> Floats:
    """The Hessian, from dim (dim + 1) values or else from 2 dim calls of `gradient`.

    `steps` are only a first guess. Where they turn out to be strongly correlated under the
    density, small eigenvalues would drown in error, so it is done again along whitened steps.
    """
    for attempt in range(2):
        steps = scaled_steps(density, point, steps, width)
        if gradient is None:
            local = taylor_terms(density, point, steps)[2]
        else:
            local = changes(lambda x: gradient(x)[1], point, steps) @ steps.T
            local = (local + local.T) / 2
        if not np.isfinite(local).all():  # mark the coordinates whose steps left the support
            return np.diag(np.where((steps[not_finite(local)] != 0).any(axis=0), np.nan, 0.0))
        if attempt or np.abs(np.linalg.eigvalsh(equilibrated(local)[0])).min() > _LEAST_EIGENVALUE:
            break
        steps = math.sqrt(np.abs(local.diagonal()).max() or 1) * inverse_root(-local)[0].T @ steps
    assert steps is not None
    inverse = np.linalg.inv(steps)
    result = inverse @ local @ inverse.T
    return (result + result.T) / 2


def changes(function: Callable[[Floats], Floats], point: Floats, steps: Floats) -> Floats:
    """The derivative of a function of one point along each step, in units of that step."""
    return np.array([function(point + step) - function(point - step) for step in steps]) / 2


def taylor_terms(density: Density, point: Floats, steps: Floats) -> tuple[float, Floats, Floats]:
    """The value, the gradient and the Hessian in units of `steps`, from one call of `density`.

    With D(s) = f(x + s) + f(x - s) - 2 f(x), a'Hb is (D(a + b) - D(a) - D(b)) / 2.
    """
    dim, (rows, columns) = len(steps), np.tri(len(steps), k=-1, dtype=bool).nonzero()
    moves = np.concatenate([steps, steps[rows] + steps[columns]])
    values = density(np.concatenate([point[None], point + moves, point - moves]))
    above, below = values[1:].reshape(2, -1) - values[0]
    second = above + below
    local = np.diag(second[:dim])
    local[rows, columns] = local[columns, rows] = (
        second[dim:] - second[rows] - second[columns]
    ) / 2
    return float(values[0]), (above - below)[:dim] / 2, local


def bounded_gradient(
    point: Floats, value: float, lower: Floats, upper: Floats, typical: Floats, central: bool
) -> Generator[Floats, Floats, Floats]:
    """Yields one batch of points within the bounds, is sent their values, and returns the gradient.

    `typical` is each coordinate's scale. An entry is 0 where the function is not finite.
    """
    step = (_CENTRAL_STEP if central else _FORWARD_STEP) * np.maximum(np.abs(point), typical)
    step = np.where(upper - point >= np.minimum(step, point - lower), step, -step)
    ahead = np.fmin(np.fmax(point + np.diag(step), lower), upper)
    if central:
        behind = np.fmin(np.fmax(point - np.diag(step), lower), upper)
        above, below = (yield np.concatenate([ahead, behind])).reshape(2, -1)
        slope = (above - below) / (ahead - behind).diagonal()
    else:
        slope = ((yield ahead) - value) / (ahead.diagonal() - point)
    return np.where(np.isfinite(slope), slope, 0.0)


def not_finite(matrix: Floats) -> NDArray[np.bool_]:
    """The rows at fault: those whose diagonal is not finite, or else any that is not."""
    broken = ~np.isfinite(matrix)
    return np.asarray(broken.diagonal() if broken.diagonal().any() else broken.any(axis=1))
