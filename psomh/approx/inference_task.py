"""What one call of `sample` or `approximate` works on."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from psomh.models.definition import BaseModel, ModelDefinition, definition_of
from psomh.posterior import Posterior
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property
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
    mode_doubts: list[str] = field(default_factory=list, init=False)
    """Reasons to think that `mode` leaves out part of the posterior, once it has been found."""

    @property
    def definition(self) -> ModelDefinition:
        return definition_of(self.model)

    @cached_property
    def posterior(self) -> Posterior:
        return self.definition.posterior()

    @cached_property
    def mode(self) -> "Mode":
        """The mode of `posterior` and the curvature there: the Laplace approximation."""
        from psomh.optimize.mode.find_mode import search_mode, unfinished_search

        if self.posterior.discrete:
            raise NotApplicableError(
                "this starts from the Laplace approximation, and a model with discrete parameters "
                "has none"
            )
        try:
            mode = search_mode(self.posterior, self.seeds.child("mode"), self.threads)
        finally:
            self.posterior.forget_incidents()  # the search probes far beyond the posterior
        self.mode_doubts = unfinished_search(mode)
        return mode

    def use_mode(self, given: "Mode | None") -> None:
        """Take a user's `mode` setting, if there is one, in place of the search."""
        if given is None:
            return
        from psomh.approx.given_mode import modes_left_out, on_posterior

        self.mode = on_posterior(given, self.posterior)
        seeds = self.seeds.child("mode")
        self.mode_doubts = modes_left_out(given, self.posterior, seeds, self.threads)
        self.posterior.forget_incidents()
