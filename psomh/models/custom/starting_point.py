"""Where a `Model` starts: a point at which its density is finite."""

from collections.abc import Iterator, Mapping

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.models.custom.custom_data import require_finite
from psomh.models.custom.custom_prior import CustomPrior
from psomh.models.custom.parameter_space import ParameterSpace
from psomh.runtime import validate

_TRIES = 100
_SPREADS = (1, 3, 10, 100, 1e4)


@np.errstate(all="ignore")
def given_coordinates(space: ParameterSpace, start: object) -> Floats:
    """The coordinates that a user's `start` fixes, with NaN for the others."""
    if not isinstance(start, Mapping):
        raise TypeError(f"start must be a dict from parameter names to values, not {start!r}")
    point = np.full(space.dim, np.nan)
    for name, value in start.items():
        parameter = space.parameters[validate.choice("each name in start", name, space.parameters)]
        array = validate.float_array(f"start[{name!r}]", value)
        if array.shape not in ((), parameter.shape):
            raise ValueError(f"start[{name!r}] must have shape {parameter.shape}: {array.shape}")
        coordinates = parameter._unconstrain(np.full((1, *parameter.shape), array)).ravel()
        if not np.isfinite(coordinates).all():
            raise ValueError(f"start[{name!r}] must be inside the range of {parameter!r}")
        point[space.coordinates[name]] = coordinates
    return point


def _candidates(space: ParameterSpace, prior: CustomPrior | None) -> Iterator[Floats]:
    """Batches of points, the likeliest first. They are the same for every seed."""
    rng = np.random.default_rng(0)
    origin = np.zeros((1, space.dim))
    for j, values in space.discrete.items():
        origin[0, j] = values[(len(values) - 1) // 2]
    if prior is not None and prior.marginals:
        draws = space.unconstrain(prior.sample(_TRIES, rng))
        yield np.vstack([origin, np.sort(draws, axis=0)[_TRIES // 2]])
        yield draws
    yield origin
    for spread in _SPREADS:
        points = spread * rng.standard_normal((_TRIES, space.dim))
        points[::3], points[1::3] = np.abs(points[::3]), -np.abs(points[1::3])
        for j, values in space.discrete.items():
            points[:, j] = rng.choice(values, _TRIES)
        yield points


@np.errstate(all="ignore")
def find_start(
    target: Target, space: ParameterSpace, prior: CustomPrior | None, given: Floats, data: Values
) -> Floats:
    """The best point of the first batch that has any support. It keeps what is `given`."""
    first = None
    for batch in _candidates(space, prior):
        points = np.where(np.isnan(given), batch, given)
        densities = target.log_density(points)
        if np.isfinite(densities).any():
            return points[np.argmax(densities)]
        first = points[0] if first is None else first
    assert first is not None
    require_finite(data)
    raise ValueError(
        f"the log density is NaN or infinite at {space.describe(first)} and wherever else it was "
        "tried. Pass start= with values where it is finite."
    )
