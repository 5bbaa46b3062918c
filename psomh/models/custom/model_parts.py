"""The checked arguments of a `Model`, and the search for a point where its density is finite."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from psomh._core.custom.constrained_target import ConstrainedTarget, NanCounter
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.models.custom import derivatives
from psomh.models.custom.custom_prior import CustomPrior
from psomh.models.custom.density_noise import DensityNoise, measure_noise
from psomh.models.custom.parameter_space import ParameterSpace
from psomh.models.custom.user_functions import (
    DensityTerm,
    JointFunction,
    PointwiseLikelihood,
    UserFunction,
)
from psomh.posterior import lacks
from psomh.runtime import validate
from psomh.runtime.forks import cached_property

_TRIES = 100  # candidate starts in a batch: cheap beside any fit
_SPREADS = (1, 3, 10, 100, 1e4)  # the sds of successive batches, to reach a distant support


@dataclass(frozen=True, eq=False)
class ModelParts:
    """What a model and its posteriors share. What is learnt by calling the functions is cached."""

    space: ParameterSpace
    data: Values
    response: str | None
    prior: CustomPrior | None
    density: UserFunction | None
    """The `log_likelihood` if there is a prior, and otherwise the `log_density`."""
    gradient: UserFunction | None
    hessian: UserFunction | None
    simulator: UserFunction | None
    derived: dict[str, UserFunction]
    given_start: Floats
    """The coordinates that the user's `start` fixes, with NaN for the others."""
    index: object = None
    """The pandas index of the data, if they had one."""

    def required_prior(self) -> CustomPrior:
        return self.prior or lacks("a prior apart from the likelihood")

    def density_term(self) -> DensityTerm:
        if self.density is None:
            lacks("a log_likelihood (a simulator alone suits approximate(method='abc'))")
        return self.density.term(self.data, self.gradient, summed=self.prior is not None)

    def prior_target(self, nans: NanCounter) -> Target:
        return ConstrainedTarget(self.space.bijector, self.required_prior().terms, True, nans)

    def target(self, nans: NanCounter) -> Target:
        """Prior times likelihood, in unconstrained coordinates."""
        terms = [*(self.prior.terms if self.prior else ()), self.density_term()]
        return ConstrainedTarget(self.space.bijector, terms, True, nans)

    @cached_property
    def pointwise(self) -> PointwiseLikelihood:
        if self.prior is None or self.density is None:
            lacks("a prior and a log_likelihood for each observation")
        trial = derivatives.general_point(self.target(NanCounter()), self.space, self.start)
        return PointwiseLikelihood(
            self.density, self.gradient, self.data, self.space.constrain(trial)
        )

    @cached_property
    @np.errstate(all="ignore")
    def _unchecked_start(self) -> Floats:
        nans = NanCounter()
        return self._find_start(self.target(nans) if self.density else self.prior_target(nans))

    @cached_property
    @np.errstate(all="ignore")
    def noise(self) -> DensityNoise:
        """Measured near the start."""
        if self.density is None:
            return DensityNoise()
        space, target = self.space, self.target(NanCounter())
        point = derivatives.general_point(target, space, self._unchecked_start)
        single = self.density.is_single(space.constrain(point), self.data)
        free = np.array([j not in space.discrete for j in range(space.dim)], dtype=np.float64)
        return measure_noise(target, point, free, single)

    @cached_property
    @np.errstate(all="ignore")
    def start(self) -> Floats:
        """A point in the support. The user's derivatives are checked near it."""
        space, start = self.space, self._unchecked_start
        by_hand = self.gradient is not None or isinstance(self.density, JointFunction)
        traced = self.density is not None and self.density.traced
        if by_hand or traced or self.hessian:
            target = self.target(NanCounter())
            point = derivatives.general_point(target, space, start)
        if by_hand:
            derivatives.check_gradient(target, space, point, rough=bool(self.noise.caution))
        if traced:
            derivatives.check_traced_gradient(target, space, point)
        if self.hessian and not space.discrete:
            given = derivatives.unconstrained_hessian(self.hessian, self.data, target, point)
            derivatives.check_hessian(given, target, space, point)
        return start

    def _find_start(self, target: Target) -> Floats:
        """The best point of the first batch that has any with a finite density."""
        firsts = []
        for batch in self._candidates():
            points = np.where(np.isnan(self.given_start), batch, self.given_start)
            densities = target.log_density(points)
            if np.isfinite(densities).any():
                return points[np.argmax(densities)]
            firsts.append(points[0].copy())
        # A model may have a use for NaN in its data, so they are blamed only now.
        for name, array in self.data.items():
            if array.dtype.kind == "f":
                validate.require(f"data[{name!r}]", array, np.isfinite(array), "be finite")
        raise ValueError(
            f"the log density is NaN or infinite at {self.space.describe(firsts[0])} and wherever "
            "else it was tried. Pass start= with values where it is finite."
        )

    def _candidates(self) -> Iterator[Floats]:
        """Batches of points, the likeliest first. They are the same for every seed."""
        space, rng = self.space, np.random.default_rng(0)
        origin = np.zeros((1, space.dim))
        for j, values in space.discrete.items():
            origin[0, j] = values[(len(values) - 1) // 2]
        if self.prior and self.prior.marginals:
            draws = space.unconstrain(self.prior.sample(_TRIES, rng))
            yield np.vstack([origin, np.sort(draws, axis=0)[_TRIES // 2]])
            yield draws
        yield origin
        for spread in _SPREADS:
            points = spread * rng.standard_normal((_TRIES, space.dim))
            # A support may need one sign in every coordinate, which chance would rarely give.
            points[::3], points[1::3] = np.abs(points[::3]), -np.abs(points[1::3])
            for j, values in space.discrete.items():
                points[:, j] = rng.choice(values, _TRIES)
            yield points


def given_coordinates(space: ParameterSpace, start: object) -> Floats:
    """`ModelParts.given_start`, from a user's `start`."""
    if not isinstance(start, Mapping | None):
        raise TypeError(f"start must be a dict from parameter names to values, not {start!r}")
    point = np.full(space.dim, np.nan)
    for name, value in (start or {}).items():
        parameter = space.parameters[validate.choice("each name in start", name, space.parameters)]
        array = validate.float_array(f"start[{name!r}]", value)
        if array.shape not in ((), parameter.shape):
            raise ValueError(f"start[{name!r}] must have shape {parameter.shape}: {array.shape}")
        point[parameter.coordinates] = parameter.unconstrain(np.full((1, *parameter.shape), array))
        if not np.isfinite(point[parameter.coordinates]).all():
            raise ValueError(f"start[{name!r}] must be inside the range of {parameter!r}")
    return point
