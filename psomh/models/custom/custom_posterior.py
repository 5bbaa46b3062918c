"""A `Model` as the algorithms see it."""

import numpy as np

from psomh._core.custom.constrained_target import ConstrainedTarget, NanCounter
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.models.custom.derivatives import unconstrained_hessian
from psomh.models.custom.model_parts import ModelParts
from psomh.models.custom.parameter_space import described
from psomh.models.custom.scatter import over_ranges, peak_and_sds
from psomh.models.custom.user_functions import DensityTerm
from psomh.posterior import Posterior, lacks
from psomh.runtime import validate
from psomh.runtime.forks import cached_property


class OwnPosterior(Posterior):
    """That of a user's own model.

    All the targets of one instance share a count of the points where the density is NaN.
    """

    nans: NanCounter

    def take_costs(self, term: DensityTerm) -> None:
        """Those of the costliest term."""
        self.has_gradient, self.cost = term.has_gradient, term.cost
        differences = 2 * term.target.dim * term.cost
        self.gradient_cost = term.gradient_cost if term.has_gradient else differences

    def parameters_at(self, point: Floats) -> Values:
        """The free parameters of one point, on the user's scale."""
        raise NotImplementedError

    def forget_incidents(self) -> None:
        self.nans.count, self.nans.first = 0, None

    def incidents(self) -> dict[str, object]:
        count, first = self.nans.count, self.nans.first
        if first is None:
            return {"nan_count": 0}
        values = self.parameters_at(first)
        return {
            "nan_count": count,
            "first_nan": values,
            "warning": (
                f"The log density was NaN or +inf at {count:,} of the points tried, first at "
                f"{described(values)}. They were rejected, as if the density were zero."
            ),
        }


class CustomPosterior(OwnPosterior):
    """That of functions of named parameters."""

    def __init__(self, parts: ModelParts) -> None:
        self.parts, self.space, self.nans = parts, parts.space, NanCounter()
        self.discrete = self.space.discrete
        if parts.density is not None:
            self.take_costs(parts.density_term())

    @cached_property
    def target(self) -> Target:  # type: ignore[override]
        self.start  # noqa: B018  (finding it checks the user's functions)
        return self.parts.target(self.nans)

    @cached_property
    def start(self) -> Floats:  # type: ignore[override]
        return self.parts.start.copy()

    @property
    def names(self) -> list[str]:
        return self.space.names

    def coordinates(self, name: str) -> Ints:
        name = validate.choice("a parameter's name", name, self.space.parameters)
        return np.arange(self.space.dim)[self.space.parameters[name].coordinates]

    def parameters_at(self, point: Floats) -> Values:
        return self.space.parameters_at(point)

    def noise(self, value: float) -> float:
        return self.parts.noise.at(value)

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        flat = self.space.constrain(points)
        values = self.space.split(flat)
        if self.parts.derived:
            others = {**self.parts.data, "rng": rng or np.random.default_rng(0)}
            values |= {name: f.each(flat, others) for name, f in self.parts.derived.items()}
        return values

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.space.unconstrain(self.space.join(values))

    def hessian(self, point: Floats) -> Floats | None:
        if self.parts.hessian is None:
            return None
        return unconstrained_hessian(self.parts.hessian, self.parts.data, self.target, point)

    def prior(self) -> Target:
        return self.parts.prior_target(self.nans)

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        return self.space.unconstrain(self.parts.required_prior().sample(count, rng))

    def scattered(self, count: int, rng: np.random.Generator) -> Floats:
        if self.parts.prior is not None and self.parts.prior.marginals:
            return self.sample_prior(count, rng)
        points = over_ranges(self.space, count, rng)
        if self.parts.prior is None:
            return points
        peak, sds = self._prior_normal
        return np.where(np.isnan(points), peak + sds * rng.standard_normal(points.shape), points)

    @cached_property
    def _prior_normal(self) -> tuple[Floats, Floats]:
        return peak_and_sds(self.prior(), self.start)

    def likelihood(self, rows: slice) -> Target:
        if self.parts.prior is None:
            lacks("a prior and a log_likelihood, given apart")
        term = self.parts.density_term() if rows == slice(None) else self.parts.pointwise.term(rows)
        return ConstrainedTarget(self.space.bijector, [term], False, self.nans)
