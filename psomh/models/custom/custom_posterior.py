"""A `Model` as the algorithms see it."""

import numpy as np

from psomh._core.custom.constrained_target import ConstrainedTarget, NanCounter
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.models.custom.derivatives import unconstrained_hessian
from psomh.models.custom.model_parts import ModelParts
from psomh.models.custom.scatter import over_ranges, peak_and_sds
from psomh.posterior import Posterior, lacks
from psomh.runtime import validate
from psomh.runtime.forks import cached_property


class CustomPosterior(Posterior):
    """All the targets of one instance share a count of the points where the density is NaN."""

    def __init__(self, parts: ModelParts) -> None:
        self.parts, self.space, self.nans = parts, parts.space, NanCounter()
        self.discrete = self.space.discrete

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

    def forget_incidents(self) -> None:
        self.nans.count, self.nans.first = 0, None

    def incidents(self) -> dict[str, object]:
        count, first = self.nans.count, self.nans.first
        if first is None:
            return {"nan_count": 0}
        values = self.space.split(self.space.constrain(first))
        return {
            "nan_count": count,
            "first_nan": {name: value[0] for name, value in values.items()},
            "warning": (
                f"The log density was NaN or +inf at {count:,} of the points tried, first at "
                f"{self.space.describe(first)}. They were rejected, as if the density were zero."
            ),
        }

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
