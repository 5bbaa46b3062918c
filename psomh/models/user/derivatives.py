"""A user's own derivatives: carried over to unconstrained space, and checked."""

from collections.abc import Callable

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.models.user.functions import Function
from psomh.models.user.space import Space

_TOLERANCE = 1e-3


def _differences(function: Callable[[Floats], Floats], point: Floats, steps: Floats) -> Floats:
    """Row j is the derivative of `function` along coordinate j."""
    changes = [function(point + move) - function(point - move) for move in np.diag(steps)]
    return np.array(changes) / (2 * steps[:, None])


def unconstrained_hessian(hessian: Function, data: Values, target: Target, point: Floats) -> Floats:
    """J'HJ, plus the curvature that the transforms and their Jacobian add."""
    space, layout = hessian.space, hessian.space.layout
    given = hessian.each(layout.forward(point[None])[0], data)[0]
    if given.size != space.size**2:
        raise ValueError(f"hessian must return shape {(space.size,) * 2}, not {given.shape}")
    jacobian = layout.backward(point, np.eye(space.size), False)
    pulled = target.gradient(point)[1] - layout.backward(point, np.zeros((1, space.size)), True)[0]
    norms = np.linalg.norm(jacobian, axis=0)
    if not np.isfinite([pulled, norms]).all():
        return np.full((space.dim, space.dim), np.nan)
    norms[norms == 0] = 1
    slope = np.linalg.lstsq((jacobian / norms).T, pulled / norms)[0][None]
    steps = 1e-5 * np.maximum(1, 1e-3 * np.abs(point))
    bend = _differences(lambda z: layout.backward(z, slope, True)[0], point, steps)
    result = jacobian.T @ given.reshape(space.size, -1) @ jacobian + bend
    return (result + result.T) / 2


def general_point(target: Target, space: Space, start: Floats) -> Floats:
    """A point near `start`, where mistakes cannot hide behind zeros and ones."""
    move = np.random.default_rng(0).uniform(0.1, 0.3, space.dim) * (-1) ** np.arange(space.dim)
    move[list(space.discrete)] = 0
    height = target.log_density(start)
    for size in 0.1 ** np.arange(10):
        if abs(target.log_density(start + size * move) - height) < 100 + abs(height):
            return start + size * move
    return start


def check_gradient(exact: Target, differenced: Target, space: Space, point: Floats) -> None:
    """Raise if the two disagree by more than differences can be wrong."""
    (value, given), found = exact.gradient(point), differenced.gradient(point)[1]
    allowed = _TOLERANCE * np.abs(found) + 1e-8 * (1 + abs(value)) / np.maximum(1, np.abs(point))
    wrong = np.isfinite(found) & ~(np.abs(given - found) <= allowed)
    if wrong.any():
        j = int(np.argmax(wrong))
        raise ValueError(
            f"gradient disagrees with the density for {space.names[j]} at {space.describe(point)}: "
            f"along its unconstrained coordinate it gives {given[j]:.6g}, and differences give "
            f"{found[j]:.6g}"
        )


def check_hessian(given: Floats, target: Target, space: Space, point: Floats) -> None:
    """The same for a Hessian, with steps of a hundredth of the standard deviations it implies."""
    reach = np.maximum(1, np.abs(point))
    steps = np.fmin(0.01 / np.sqrt(np.abs(given.diagonal())), 0.01 * reach)
    found = _differences(lambda z: target.gradient(z)[1], point, steps)
    scale = np.sqrt(np.abs(found.diagonal()))
    noise = 1e-9 * (1 + abs(target.log_density(point))) / np.outer(steps, reach)
    allowed = 10 * _TOLERANCE * (np.abs(found) + np.outer(scale, scale)) + noise
    wrong = np.isfinite(allowed) & ~(np.abs(given - found) <= allowed)
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        raise ValueError(
            f"hessian disagrees with the density for {space.names[i]} and {space.names[j]} at "
            f"{space.describe(point)}: along their unconstrained coordinates it gives "
            f"{given[i, j]:.6g}, and differences give {found[i, j]:.6g}"
        )
