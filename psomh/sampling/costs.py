"""The nanoseconds that each road to a user's own posterior takes, by formulas and never a clock."""

from dataclasses import dataclass

from psomh.posterior import Posterior
from psomh.sampling.adaptation.low_rank import fewest_steps, step_cost

_USUAL_DRAWS, _NUTS_OVERHEAD = 4000, 2.0
"""Choices are made for a run of the default length, so that they do not change with `draws`.
Warm-up and an imperfect metric multiply the fewest steps that NUTS could take by the second."""
_PYTHON_CALL = 8000.0
"""The least that a function of NumPy arrays takes, for each call."""
_TRIANGLE, _NORMAL_DRAW, _FACTORING = 0.1, 10.0, 0.3
"""For a proposal: each entry of its factor, and each coordinate. For a Hessian: each dim³."""
_HESSIANS, _SEARCH_HESSIANS = 3, 10
"""In the fit of a normal by gradients, and in the full search for modes."""
_GROWTH_VALUES, _GROWTH_OVERHEAD = 60_000, 2e8
"""To grow a mixture along the tails: the densities, and the time that its algebra takes."""
_NORMAL_SHARE, _SEARCH_SHARE = 0.2, 0.5
"""Of the time of NUTS, for a normal approximation that may turn out to be useless. Without a
gradient it has more to gain."""


@dataclass(frozen=True)
class Costs:
    """`value` and `gradient` are of one point."""

    dim: int
    value: float
    gradient: float
    exact: bool
    in_python: bool

    @classmethod
    def of(cls, posterior: Posterior) -> "Costs":
        in_python = posterior.target.needs_gil
        gradient = max(posterior.gradient_cost, _PYTHON_CALL * in_python)
        return cls(
            len(posterior.start), posterior.cost, gradient, posterior.has_gradient, in_python
        )

    @property
    def nuts_draw(self) -> float:
        return _NUTS_OVERHEAD * fewest_steps(self.dim) * float(step_cost(self.gradient, self.dim))

    @property
    def proposal(self) -> float:
        return self.value + self.dim * (_NORMAL_DRAW + _TRIANGLE * self.dim)

    @property
    def affords_normal(self) -> bool:
        """Whether a dense normal approximation costs little beside NUTS."""
        hessian = 2 * self.dim * self.gradient + _FACTORING * self.dim**3
        hessians = _HESSIANS / _NORMAL_SHARE if self.exact else _SEARCH_HESSIANS / _SEARCH_SHARE
        return hessians * hessian < _USUAL_DRAWS * self.nuts_draw

    @property
    def affords_growth(self) -> bool:
        """Whether growing a mixture beats NUTS, as it always does without a compiled gradient."""
        growth = _GROWTH_VALUES * self.value + _GROWTH_OVERHEAD
        return self.in_python or not self.exact or growth < _USUAL_DRAWS * self.nuts_draw
