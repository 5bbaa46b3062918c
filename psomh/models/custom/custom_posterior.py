"""A `Model` as the algorithms see it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._core.custom.constrained_target import Constrained, Tally
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.models.custom import derivatives
from psomh.models.custom.custom_prior import DensityTerm
from psomh.models.custom.starting_point import find_start
from psomh.posterior import Posterior, lacks
from psomh.runtime import validate

if TYPE_CHECKING:
    from psomh.models.custom.custom_model import CustomModel


class ModelPosterior(Posterior):
    """All the targets of one instance share a count of the points where the density is NaN."""

    def __init__(self, model: "CustomModel") -> None:
        self.model, self.space, self.tally = model, model._space, Tally()
        self.discrete = self.space.discrete

    def _target(self, terms: list[DensityTerm], jacobian: bool = True) -> Target:
        targets, exact = [term.target for term in terms], [term.exact for term in terms]
        return Constrained(self.space.layout, targets, exact, jacobian, self.tally)

    @cached_property
    def target(self) -> Target:  # type: ignore[override]
        self.start  # noqa: B018  (finding it checks the user's functions)
        return self._target(self.model._terms())

    @cached_property
    def start(self) -> Floats:  # type: ignore[override]
        return self.model._start.copy()

    @np.errstate(all="ignore")
    def checked_start(self) -> Floats:
        """Find a point in the support, and check the user's derivatives near it."""
        model, space = self.model, self.space
        target = self._target(model._terms()) if model._density else self.prior()
        start = find_start(target, space, model._prior, model._given_start, model._data)
        if model._gradient or model._hessian:
            point = derivatives.general_point(target, space, start)
        if model._gradient:
            height = model._terms()[-1].target.log_density(space.layout.forward(point[None])[0])[0]
            # A round number is no sign of single precision unless it fills the digits of one.
            rough = height == np.float32(height) and height != np.float16(height)
            derivatives.check_gradient(target, space, point, rough)
        if model._hessian and not self.discrete:
            given = derivatives.unconstrained_hessian(model._hessian, model._data, target, point)
            derivatives.check_hessian(given, target, space, point)
        return start

    def trial_values(self) -> Floats:
        """A flat vector in one row, at which to learn how the user's functions behave."""
        point = derivatives.general_point(self.target, self.space, self.start)
        return self.space.layout.forward(point[None])[0]

    @property
    def names(self) -> list[str]:
        return self.space.names

    def coordinates(self, name: str) -> Ints:
        name = validate.choice("a parameter's name", name, self.space.parameters)
        return np.arange(self.space.dim)[self.space.coordinates[name]]

    def forget_incidents(self) -> None:
        self.tally.clear()

    def incidents(self) -> dict[str, Any]:
        count, first = self.tally.count, self.tally.first
        if first is None:
            return {"nan_count": 0}
        values = self.space.split(self.space.layout.forward(first[None])[0])
        return {
            "nan_count": count,
            "first_nan": {name: value[0] for name, value in values.items()},
            "warning": (
                f"The log density was NaN or +inf at {count:,} of the points tried, first at "
                f"{self.space.describe(first)}. They were rejected, as if the density were zero."
            ),
        }

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        flat = self.space.layout.forward(points)[0]
        values = self.space.split(flat)
        if self.model._derived:
            others = {**self.model._data, "rng": rng or np.random.default_rng(0)}
            values |= {name: f.each(flat, others) for name, f in self.model._derived.items()}
        return values

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.space.unconstrain(self.space.join(values))

    def hessian(self, point: Floats) -> Floats | None:
        function, data = self.model._hessian, self.model._data
        if function is None:
            return None
        return derivatives.unconstrained_hessian(function, data, self.target, point)

    def prior(self) -> Target:
        return self._target(self.model._own_prior().terms)

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        return self.space.unconstrain(self.model._own_prior().sample(count, rng))

    def likelihood(self, rows: slice) -> Target:
        if self.model._prior is None:
            lacks("a prior and a log_likelihood, given apart")
        whole = rows == slice(None)
        term = self.model._terms()[-1] if whole else self.model._pointwise.term(rows)
        return self._target([term], jacobian=False)
