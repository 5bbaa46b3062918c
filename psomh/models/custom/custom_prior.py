"""The `prior` of a `Model`: a distribution for each parameter, or one log density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh._core.callables import as_target, is_compiled
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.models.custom.functions import Function
from psomh.models.custom.parameter_space import ParameterSpace
from psomh.models.custom.parameters import Parameter
from psomh.models.custom.scipy_priors import FrozenPrior, marginal
from psomh.posterior import lacks
from psomh.runtime import validate


@dataclass(frozen=True)
class DensityTerm:
    """A summand of a log density on the user's scale. `exact` if it knows its gradient."""

    target: Target
    exact: bool = False


@dataclass(frozen=True)
class _Scorer:
    """One parameter's prior, as a function of a flat vector per row."""

    space: ParameterSpace
    name: str
    prior: FrozenPrior

    @np.errstate(all="ignore")
    def __call__(self, flat: Floats) -> Floats:
        return self.prior.log_density(self.space.part(self.name, flat))


class CustomPrior:
    """`space` holds the parameters, with their ranges cut to where the prior is positive."""

    def __init__(self, prior: Any, parameters: dict[str, Parameter], batch: bool) -> None:
        self.marginals = _marginals(prior, parameters) if isinstance(prior, Mapping) else {}
        self.space = ParameterSpace(
            parameters | {n: m.narrowed() for n, m in self.marginals.items()}
        )
        if self.marginals:
            self.terms = [self._term(name) for name in parameters]
        elif is_compiled(prior) or (callable(prior) and not hasattr(prior, "rvs")):
            self.terms = [DensityTerm(Function("prior", prior, self.space, (), batch).target({}))]
        else:
            raise TypeError(
                "prior must be a dict with a frozen SciPy distribution for each parameter, or a "
                f"function that returns the log prior density, not {prior!r}"
            )

    def _term(self, name: str) -> DensityTerm:
        prior, size = self.marginals[name], self.space.size
        if kernel := prior.compiled(size, self.space.elements[name].start):
            return DensityTerm(kernel, exact=True)
        return DensityTerm(as_target(_Scorer(self.space, name, prior), size, batch=True))

    def log_density(self, flat: Floats) -> Floats:
        """The log density of each row, which must be in range."""
        return np.sum([term.target.log_density(flat) for term in self.terms], axis=0)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """A flat vector per row."""
        if not self.marginals:
            lacks("a prior that can be sampled (a dict of SciPy distributions)")
        return self.space.join({n: prior.sample(count, rng) for n, prior in self.marginals.items()})


def _marginals(
    prior: Mapping[str, Any], parameters: dict[str, Parameter]
) -> dict[str, FrozenPrior]:
    for name in prior:
        validate.choice("each name in prior", name, parameters)
    if missing := [name for name in parameters if name not in prior]:
        raise ValueError(f"prior must cover every parameter, but lacks {', '.join(missing)}")
    return {name: marginal(f"prior[{name!r}]", p, prior[name]) for name, p in parameters.items()}
