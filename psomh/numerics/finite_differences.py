"""Derivatives by central differences, with steps fitted to the density's own scale.

`density` scores a point per row. `steps` is a square matrix with a step per row; by default the
steps follow the axes.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats
from psomh.numerics.newton import Gradient, equilibrated, inverse_root

Density = Callable[[Floats], Floats]


def step_width(value: float) -> float:
    """A step, in standard deviations, whose second difference stands well above rounding."""
    return min(max(0.01, 3 * (2e-16 * abs(value)) ** 0.25), 1.0)


def _both_ways(density: Density, point: Floats, steps: Floats) -> tuple[Floats, Floats]:
    above, below = density(np.concatenate([point + steps, point - steps])).reshape(2, -1)
    return above, below


@np.errstate(all="ignore")
def scaled_steps(
    density: Density, point: Floats, steps: Floats | None = None, width: float | None = None
) -> Floats:
    """`steps`, each stretched or shrunk to about `width` conditional standard deviations."""
    centre = density(point[None])[0]
    width = width or step_width(centre)
    steps = np.diag(1e-3 * np.maximum(np.abs(point), 1.0)) if steps is None else steps.copy()
    unsettled = np.arange(len(steps))
    for _ in range(8):
        above, below = _both_ways(density, point, steps[unsettled])
        factor = np.clip(width / np.sqrt(np.abs(above + below - 2 * centre)), 0.01, 30)
        # On a straight slope there is no curvature to find, however far the step reaches.
        factor = np.minimum(factor, np.maximum(1.0, 4 / np.abs(above - below)))
        factor[~np.isfinite(above + below)] = 0.1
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
            local = expansion(density, point, steps)[2]
        else:
            local = changes(lambda x: gradient(x)[1], point, steps) @ steps.T
            local = (local + local.T) / 2
        if not np.isfinite(local).all():
            return _mark_failures(local, steps)
        if attempt or np.abs(np.linalg.eigvalsh(equilibrated(local)[0])).min() > 0.05:
            break
        steps = math.sqrt(np.abs(local.diagonal()).max() or 1) * inverse_root(-local)[0].T @ steps
    assert steps is not None
    inverse = np.linalg.inv(steps)
    result = inverse @ local @ inverse.T
    return (result + result.T) / 2


def changes(function: Callable[[Floats], Floats], point: Floats, steps: Floats) -> Floats:
    """The derivative of a function of one point along each step, in units of that step."""
    return np.array([function(point + step) - function(point - step) for step in steps]) / 2


def expansion(density: Density, point: Floats, steps: Floats) -> tuple[float, Floats, Floats]:
    """The value, the gradient and the Hessian in units of `steps`, from one call of `density`.

    With D(s) = f(x + s) + f(x - s) - 2 f(x), a'Hb is (D(a + b) - D(a) - D(b)) / 2.
    """
    dim, (rows, columns) = len(steps), np.tril_indices(len(steps), -1)
    moves = np.concatenate([steps, steps[rows] + steps[columns]])
    values = density(np.concatenate([point[None], point + moves, point - moves]))
    above, below = values[1:].reshape(2, -1) - values[0]
    second = above + below
    local = np.diag(second[:dim])
    local[rows, columns] = local[columns, rows] = (
        second[dim:] - second[rows] - second[columns]
    ) / 2
    return float(values[0]), (above - below)[:dim] / 2, local


def not_finite(matrix: Floats) -> NDArray[np.bool_]:
    """The rows at fault: those whose diagonal is not finite, or else any that is not."""
    broken = ~np.isfinite(matrix)
    return np.asarray(broken.diagonal() if broken.diagonal().any() else broken.any(axis=1))


def _mark_failures(local: Floats, steps: Floats) -> Floats:
    """NaN on the diagonal for the coordinates whose steps left the support."""
    return np.diag(np.where((steps[not_finite(local)] != 0).any(axis=0), np.nan, 0.0))
