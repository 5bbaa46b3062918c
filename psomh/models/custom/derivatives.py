"""A user's own derivatives: carried over to unconstrained space, and checked."""

from collections.abc import Callable

import numpy as np

from psomh._core.callables import as_target
from psomh._core.custom.constrained_target import Constrained, Tally
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.models.custom.functions import Function
from psomh.models.custom.parameter_space import ParameterSpace
from psomh.models.custom.parameters import Real

_TOLERANCE = 1e-3
_MOST_CHECKED = 100
"""Coordinates of each parameter."""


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


def general_point(target: Target, space: ParameterSpace, start: Floats) -> Floats:
    """A point near `start`, where mistakes cannot hide behind zeros and ones."""
    move = np.random.default_rng(0).uniform(0.1, 0.3, space.dim) * (-1) ** np.arange(space.dim)
    move[list(space.discrete)] = 0
    height = target.log_density(start)
    for size in 0.1 ** np.arange(10):
        if abs(target.log_density(start + size * move) - height) < 100 + abs(height):
            return start + size * move
    return start


def _partials(target: Target, point: Floats, which: Ints) -> Floats:
    """Some derivatives of `target`, by the kernel's well-scaled differences."""

    def section(part: Floats) -> float:
        moved = point.copy()
        moved[which] = part
        return target.log_density(moved)

    layout, term = ParameterSpace({"part": Real(len(which))}).layout, as_target(section, len(which))
    return Constrained(layout, [term], [False], False, Tally()).gradient(point[which])[1]


def _wide_partials(target: Target, point: Floats, which: Ints) -> Floats:
    steps = 0.005 * np.maximum(1, np.abs(point[which]))
    moves = steps[:, None] * (which[:, None] == np.arange(len(point)))
    return (target.log_density(point + moves) - target.log_density(point - moves)) / (2 * steps)


def check_gradient(target: Target, space: ParameterSpace, point: Floats, rough: bool) -> None:
    """Raise if the gradient is further from differences than they can be wrong.

    A density in single precision is `rough`, and needs wide steps.
    """
    spreads = [np.linspace(s.start, s.stop - 1, _MOST_CHECKED) for s in space.coordinates.values()]
    which = np.unique(np.round(spreads).astype(int))
    value, given = target.gradient(point)
    reach = np.maximum(1, np.abs(point))
    partials = _wide_partials if rough else _partials
    relative, absolute = (0.1, 1e-4) if rough else (_TOLERANCE, 1e-8)
    for j, found in zip(which, partials(target, point, which), strict=True):
        allowed = relative * abs(found) + absolute * (1 + abs(value)) / reach[j]
        if not np.isfinite(found) or abs(given[j] - found) <= allowed:
            continue
        raise ValueError(
            f"gradient disagrees with the density for {space.names[j]} at {space.describe(point)}: "
            f"along its unconstrained coordinate it gives {given[j]:.6g}, and differences give "
            f"{found:.6g}"
        )


def check_hessian(given: Floats, target: Target, space: ParameterSpace, point: Floats) -> None:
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
