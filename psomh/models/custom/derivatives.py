"""A user's own derivatives: carried over to unconstrained space, and checked."""

import numpy as np

from psomh._core.callables import as_target
from psomh._core.custom.constrained_target import ConstrainedTarget, NanCounter
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.models.custom.parameter_space import ParameterSpace
from psomh.models.custom.parameters import Real
from psomh.models.custom.user_functions import DensityTerm, UserFunction
from psomh.numerics.finite_differences import both_ways, changes

_MOST_CHECKED = 100  # coordinates of each parameter, since each costs several densities
# Relative and absolute errors that differences may have. Real mistakes are usually far larger.
_GRADIENT_ERRORS, _ROUGH_GRADIENT_ERRORS, _HESSIAN_ERRORS = (1e-3, 1e-8), (0.1, 1e-4), (1e-2, 1e-9)
_ROUGH_STEP = 0.005  # relative; about the cube root of single precision's epsilon
_TRANSFORM_STEP = 1e-5  # the same for double precision; the transforms bend on a scale of 1


def unconstrained_hessian(
    hessian: UserFunction, data: Values, target: Target, point: Floats
) -> Floats:
    """The user's Hessian H as J'HJ, plus the curvature of the transforms and their Jacobian J."""
    space, bijector = hessian.space, hessian.space.bijector
    given = hessian.each(space.constrain(point), data)[0]
    if given.size != space.size**2:
        raise ValueError(f"hessian must return shape {(space.size,) * 2}, not {given.shape}")
    jacobian = bijector.backward(point, np.eye(space.size), False)
    pulled = (
        target.gradient(point)[1] - bijector.backward(point, np.zeros((1, space.size)), True)[0]
    )
    norms = np.linalg.norm(jacobian, axis=0)
    if not np.isfinite([pulled, norms]).all():
        return np.full((space.dim, space.dim), np.nan)
    norms[norms == 0] = 1
    # The gradient on the user's scale, recovered from the unconstrained one.
    slope = np.linalg.lstsq((jacobian / norms).T, pulled / norms)[0][None]
    steps = _TRANSFORM_STEP * np.maximum(1, 1e-3 * np.abs(point))
    bend = changes(lambda z: bijector.backward(z, slope, True)[0], point, np.diag(steps))
    result = jacobian.T @ given.reshape(space.size, -1) @ jacobian + bend / steps[:, None]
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

    identity = ParameterSpace({"part": Real(len(which))}).bijector
    term = DensityTerm(as_target(section, len(which)))
    return ConstrainedTarget(identity, [term], False, NanCounter()).gradient(point[which])[1]


def _wide_partials(target: Target, point: Floats, which: Ints) -> Floats:
    steps = _ROUGH_STEP * np.maximum(1, np.abs(point[which]))
    moves = steps[:, None] * (which[:, None] == np.arange(len(point)))
    above, below = both_ways(target.log_density, point, moves)
    return (above - below) / (2 * steps)


def check_gradient(
    target: Target,
    space: ParameterSpace,
    point: Floats,
    rough: bool,
    errors: tuple[float, float] = _GRADIENT_ERRORS,
) -> None:
    """Raise if the gradient disagrees with finite differences by more than their own error.

    A density in single precision is `rough`, and needs wide steps.
    """
    spans = [parameter.coordinates for parameter in space.parameters.values()]
    spreads = [np.linspace(span.start, span.stop - 1, _MOST_CHECKED) for span in spans]
    which = np.unique(np.round(spreads).astype(int))
    value, given = target.gradient(point)
    reach = np.maximum(1, np.abs(point))
    partials = _wide_partials if rough else _partials
    relative, absolute = _ROUGH_GRADIENT_ERRORS if rough else errors
    for j, found in zip(which, partials(target, point, which), strict=True):
        allowed = relative * abs(found) + absolute * (1 + abs(value)) / reach[j]
        if not np.isfinite(found) or abs(given[j] - found) <= allowed:
            continue
        raise ValueError(
            f"gradient disagrees with the density for {space.names[j]} at {space.describe(point)}: "
            f"along its unconstrained coordinate it gives {given[j]:.6g}, and differences give "
            f"{found:.6g}"
        )


def check_traced_gradient(target: Target, space: ParameterSpace, point: Floats) -> None:
    """JAX clamps an index that is out of bounds in a value, but drops it in the gradient."""
    try:
        check_gradient(target, space, point, rough=False, errors=_ROUGH_GRADIENT_ERRORS)
    except ValueError as error:
        raise ValueError(
            "JAX's gradient disagrees with the density. Look for an index that is out of bounds, "
            "such as one that counts from 1, or for a NaN in the unused branch of a jnp.where."
        ) from error


def check_hessian(given: Floats, target: Target, space: ParameterSpace, point: Floats) -> None:
    """The same for a Hessian, with steps of a hundredth of the standard deviations it implies."""
    reach = np.maximum(1, np.abs(point))
    steps = np.fmin(0.01 / np.sqrt(np.abs(given.diagonal())), 0.01 * reach)
    found = changes(lambda z: target.gradient(z)[1], point, np.diag(steps)) / steps[:, None]
    scale = np.sqrt(np.abs(found.diagonal()))
    relative, absolute = _HESSIAN_ERRORS
    noise = absolute * (1 + abs(target.log_density(point))) / np.outer(steps, reach)
    allowed = relative * (np.abs(found) + np.outer(scale, scale)) + noise
    wrong = np.isfinite(allowed) & ~(np.abs(given - found) <= allowed)
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        raise ValueError(
            f"hessian disagrees with the density for {space.names[i]} and {space.names[j]} at "
            f"{space.describe(point)}: along their unconstrained coordinates it gives "
            f"{given[i, j]:.6g}, and differences give {found[i, j]:.6g}"
        )
