"""What one call of `sample` or `approximate` works on."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from psomh.models.definition import BaseModel, ModelDefinition, definition_of
from psomh.posterior import Posterior
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from psomh.optimize.mode.find_mode import Mode


@dataclass(kw_only=True)
class InferenceTask:
    """Set-up that several methods may want is done once, on demand."""

    model: BaseModel
    draws: int
    seeds: Seeds
    threads: int

    @property
    def definition(self) -> ModelDefinition:
        return definition_of(self.model)

    @cached_property
    def posterior(self) -> Posterior:
        return self.definition.posterior()

    @cached_property
    def mode(self) -> "Mode":
        """The mode of `posterior` and the curvature there: the Laplace approximation."""
        from psomh.optimize.mode.find_mode import search_mode

        if self.posterior.discrete:
            raise NotApplicableError(
                "this starts from the Laplace approximation, and a model with discrete parameters "
                "has none"
            )
        try:
            return search_mode(self.posterior, self.seeds.child("mode"), self.threads)
        finally:
            self.posterior.forget_incidents()  # the search probes far beyond the posterior
