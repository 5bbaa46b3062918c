"""The density of a user's own functions, on the user's scale."""

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Values
from psomh.models.custom.model_parts import ModelParts
from psomh.models.custom.user_functions import DensityTerm
from psomh.models.definition import ModelDefinition
from psomh.models.given_values import differenced
from psomh.posterior import lacks


class DefinedByParts(ModelDefinition):
    """It calls the functions as they stand, so the likelihood need not come by row."""

    parts: ModelParts

    def _terms(self) -> list[DensityTerm]:
        return [*(self.parts.prior.terms if self.parts.prior else ()), self.parts.density_term()]

    def _summed(self, terms: list[DensityTerm], values: Values) -> Floats:
        flat = self.parts.space.join(values)
        heights = (term.target.log_density(flat) + term.target.offset for term in terms)
        return sum(heights, np.zeros(len(flat)))

    def total_log_likelihood(self, values: Values) -> Floats:
        if self.parts.prior is None:
            lacks("a prior and a log_likelihood, given apart")
        return self._summed([self.parts.density_term()], values)

    def log_joint(self, values: Values) -> Floats:
        return self._summed(self._terms(), values)

    def in_range(self, values: Values) -> NDArray[np.bool_]:
        space = self.parts.space
        return np.asarray(np.isfinite(space.unconstrain(space.join(values))).all(axis=1))

    def joint_gradient(self, values: Values) -> Values:
        """Discrete parameters and derived quantities are left out."""
        space, terms = self.parts.space, self._terms()
        flat, rough = space.join(values), [term for term in terms if not term.has_gradient]
        smooth = {name: p for name, p in space.parameters.items() if not p.discrete}
        exact = np.zeros_like(flat)
        for term in terms:
            if term.has_gradient:
                exact += term.target.gradient(flat[0])[1]

        def rest(moved: Values) -> Floats:
            count = len(next(iter(moved.values())))
            held = {name: np.repeat(x, count, axis=0) for name, x in values.items()}
            return self._summed(rough, held | moved)

        slopes = {name: p.part(exact)[0] for name, p in smooth.items()}
        if not rough:
            return slopes
        others = differenced(rest, {name: values[name] for name in smooth}, space.variables)
        return {name: slopes[name] + others[name] for name in smooth}
