"""The `prior` of a `Model`: a distribution for each parameter, or one log density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh._core.callables import as_target, is_compiled
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.models.base import lacks
from psomh.models.parameters import Parameter
from psomh.models.user.frozen import Marginal, marginal
from psomh.models.user.functions import Function
from psomh.models.user.space import Space
from psomh.runtime import validate


@dataclass(frozen=True)
class Term:
    """A summand of a log density on the user's scale. `exact` if it knows its gradient."""

    target: Target
    exact: bool = False


@dataclass(frozen=True)
class _Scorer:
    """One parameter's prior, as a function of a flat vector per row."""

    space: Space
    name: str
    prior: Marginal

    @np.errstate(all="ignore")
    def __call__(self, flat: Floats) -> Floats:
        return self.prior.log_density(self.space.part(self.name, flat))


class Prior:
    """`space` holds the parameters, with their ranges cut to where the prior is positive."""

    def __init__(self, prior: Any, parameters: dict[str, Parameter], batch: bool) -> None:
        self.marginals = _marginals(prior, parameters) if isinstance(prior, Mapping) else {}
        self.space = Space(parameters | {n: m.narrowed() for n, m in self.marginals.items()})
        if self.marginals:
            self.terms = [self._term(name) for name in parameters]
        elif is_compiled(prior) or (callable(prior) and not hasattr(prior, "rvs")):
            self.terms = [Term(Function("prior", prior, self.space, (), batch).target({}))]
        else:
            raise TypeError(
                "prior must be a dict with a frozen SciPy distribution for each parameter, or a "
                f"function that returns the log prior density, not {prior!r}"
            )

    def _term(self, name: str) -> Term:
        prior, size = self.marginals[name], self.space.size
        if kernel := prior.compiled(size, self.space.elements[name].start):
            return Term(kernel, exact=True)
        return Term(as_target(_Scorer(self.space, name, prior), size, batch=True))

    def log_density(self, flat: Floats) -> Floats:
        """The log density of each row, which must be in range."""
        return np.sum([term.target.log_density(flat) for term in self.terms], axis=0)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """A flat vector per row."""
        if not self.marginals:
            lacks("a prior that can be sampled (a dict of SciPy distributions)")
        return self.space.join({n: prior.sample(count, rng) for n, prior in self.marginals.items()})


def _marginals(prior: Mapping[str, Any], parameters: dict[str, Parameter]) -> dict[str, Marginal]:
    for name in prior:
        validate.choice("each name in prior", name, parameters)
    if missing := [name for name in parameters if name not in prior]:
        raise ValueError(f"prior must cover every parameter, but lacks {', '.join(missing)}")
    return {name: marginal(f"prior[{name!r}]", p, prior[name]) for name, p in parameters.items()}
