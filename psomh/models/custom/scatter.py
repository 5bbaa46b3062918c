"""Points spread over all that a `Model` allows before it sees data, for the search for modes."""

from contextlib import suppress
from itertools import islice

import numpy as np

from psomh._core.custom.bijectors import Constraint
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.models.custom.parameter_space import ParameterSpace
from psomh.numerics.finite_differences import both_ways, scaled_steps
from psomh.numerics.quasi_newton import quasi_newton

_CLIMB_STEPS = 10  # the coordinates of a prior are seldom correlated, so a few steps find its peak
# One standard deviation from its peak, a normal log density has dropped by a half. A drop outside
# this range shows that the prior is flat or improper, and has no scale.
_DROP_RANGE = 0.05, 20.0


def over_ranges(space: ParameterSpace, count: int, rng: np.random.Generator) -> Floats:
    """Uniform on each finite interval and simplex, and NaN in the other coordinates."""
    points = np.full((count, space.dim), np.nan)
    for parameter in space.parameters.values():
        shape = (count, *parameter.shape)
        if parameter.constraint == Constraint.SIMPLEX:
            shares = rng.dirichlet(np.ones(shape[-1]), shape[:-1])
            points[:, parameter.coordinates] = parameter.unconstrain(shares)
        elif parameter.constraint == Constraint.BOUNDED:
            closed = np.isfinite(parameter.low) & np.isfinite(parameter.high)
            logits = np.where(closed, rng.logistic(size=shape), np.nan)
            points[:, parameter.coordinates] = logits.reshape(count, -1)
    return points


def peak_and_sds(prior: Target, start: Floats) -> tuple[Floats, Floats]:
    """A normal like a prior that cannot be sampled. Its sd is NaN where the prior has no scale."""

    def sds_at(point: Floats) -> Floats:
        return scaled_steps(prior.log_density, point, width=1.0).diagonal()

    with suppress(ArithmeticError, ValueError):  # a sound function may raise these far away
        guess = np.diag(sds_at(start) ** 2)
        path = quasi_newton(prior.log_density, prior.gradient, start, guess)
        *_, (peak, height) = islice(path, _CLIMB_STEPS)
        sds = sds_at(peak)
        drops = height - both_ways(prior.log_density, peak, np.diag(sds))
        proper = ((drops > _DROP_RANGE[0]) & (drops < _DROP_RANGE[1])).all(axis=0)
        return peak, np.where(proper, sds, np.nan)
    return start, np.full(len(start), np.nan)
