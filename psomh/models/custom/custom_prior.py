"""The `prior` of a `Model`: a frozen SciPy distribution for each parameter, or one log density."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.callables import as_target, is_compiled
from psomh._core.custom.bijectors import Constraint
from psomh._core.custom.standard_priors import PriorFamily, StandardPrior
from psomh._typing import Floats
from psomh.distribution import Univariate
from psomh.models.custom.parameter_space import ParameterSpace, PlacedParameter
from psomh.models.custom.parameters import Interval, Parameter
from psomh.models.custom.user_functions import DensityTerm, PythonOrCompiled, UserFunction
from psomh.posterior import lacks
from psomh.runtime import validate

# The compiled family of each SciPy distribution that has one, by SciPy's name.
_COMPILED = {
    "uniform": PriorFamily.FLAT, "norm": PriorFamily.NORMAL, "halfnorm": PriorFamily.NORMAL,
    "truncnorm": PriorFamily.NORMAL, "t": PriorFamily.STUDENT, "cauchy": PriorFamily.STUDENT,
    "halfcauchy": PriorFamily.STUDENT, "laplace": PriorFamily.LAPLACE, "gamma": PriorFamily.GAMMA,
    "expon": PriorFamily.GAMMA, "beta": PriorFamily.BETA, "invgamma": PriorFamily.INVERSE_GAMMA,
    "lognorm": PriorFamily.LOG_NORMAL,
}  # fmt: skip
_MULTIVARIATE = {
    "dirichlet_frozen": Constraint.SIMPLEX, "wishart_frozen": Constraint.COVARIANCE,
    "invwishart_frozen": Constraint.COVARIANCE, "multivariate_normal_frozen": Constraint.BOUNDED,
    "multivariate_t_frozen": Constraint.BOUNDED,
}  # fmt: skip
_EXAMPLES = {
    Constraint.SIMPLEX: "dirichlet(alpha)", Constraint.COVARIANCE: "invwishart(df, scale)",
    Constraint.DISCRETE: "poisson(3)",
}  # fmt: skip
_TINY, _HUGE = 1e-300, 1e300  # draws stay between these, where their logarithms are finite
_LARGEST_KERNEL = 1e8  # subtracting more would leave the normalising constant too few digits


class CustomPrior:
    """`space` holds the parameters, with their ranges cut to where the prior is positive."""

    def __init__(
        self, prior: Mapping[str, object] | PythonOrCompiled, space: ParameterSpace, batch: bool,
        kind: type[UserFunction] = UserFunction,
    ) -> None:  # fmt: skip
        self.space, self.marginals = space, dict[str, MarginalPrior]()
        if isinstance(prior, Mapping):
            for name in prior:
                validate.choice("each name in prior", name, space.parameters)
            if missing := ", ".join(name for name in space.parameters if name not in prior):
                raise ValueError(f"prior must cover every parameter, but lacks {missing}")
            for name, parameter in space.parameters.items():
                self.marginals[name] = _marginal(f"prior[{name!r}]", parameter, prior[name])
            self.space = ParameterSpace({name: m.narrowed() for name, m in self.marginals.items()})
            self.terms = [marginal.term(space.size) for marginal in self.marginals.values()]
        elif is_compiled(prior) or (callable(prior) and not hasattr(prior, "rvs")):
            self.terms = [kind("prior", prior, space, (), batch).term({})]
        else:
            raise TypeError(
                "prior must be a dict with a frozen SciPy distribution for each parameter, or a "
                f"function that returns the log prior density, not {prior!r}"
            )

    def log_density(self, flat: Floats) -> Floats:
        """The log density of each row, which must be in range."""
        return np.sum([term.target.log_density(flat) for term in self.terms], axis=0)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """A flat vector per row."""
        if not self.marginals:
            lacks("a prior that can be sampled (a dict of SciPy distributions)")
        return self.space.join({n: prior.sample(count, rng) for n, prior in self.marginals.items()})


@dataclass(eq=False)
class MarginalPrior:
    """One parameter's prior, normalised over its range. `values` are shaped (draw, *shape)."""

    role: str
    parameter: PlacedParameter
    distribution: Any

    def __post_init__(self) -> None:
        """Check that the distribution suits the parameter."""

    def log_density(self, values: Floats) -> Floats:
        raise NotImplementedError

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def narrowed(self) -> Parameter:
        """The parameter, without the part of its range that the prior rules out."""
        return self.parameter.declared

    def term(self, width: int) -> DensityTerm:
        """The density, as a function of a flat vector of `width` elements."""
        return DensityTerm(as_target(self._of_flat, width, batch=True))

    @np.errstate(all="ignore")
    def _of_flat(self, flat: Floats) -> Floats:
        return self.log_density(self.parameter.part(flat))

    def _by_element(self, array: ArrayLike) -> Floats:
        """One of the distribution's properties, for each element."""
        try:
            result = np.broadcast_to(np.asarray(array, dtype=float), self.parameter.shape)
        except ValueError:
            shapes = f"{np.shape(array)}, but the parameter has shape {self.parameter.shape}"
            raise ValueError(f"{self.role} has shape {shapes}") from None
        if np.isnan(result).any():
            raise ValueError(f"{self.role} has invalid arguments, such as a negative scale")
        return result


def _sum_by_draw(terms: Floats) -> Floats:
    return np.sum(terms, axis=tuple(range(1, np.ndim(terms))))


class TruncatedPrior(MarginalPrior):
    """Independent continuous elements, each cut to its interval."""

    def __post_init__(self) -> None:
        role, parameter, distribution = self.role, self.parameter, self.distribution
        low, high = map(self._by_element, distribution.support())
        self.low, self.high = np.maximum(low, parameter.low), np.minimum(high, parameter.high)
        # Probabilities are taken from the nearer tail, where they keep their precision.
        self.upper = distribution.cdf(self.low) > 0.5
        self.ends = [
            np.where(self.upper, distribution.sf(end), distribution.cdf(end))
            for end in (self.low, self.high)
        ]
        mass = np.abs(self.ends[1] - self.ends[0])
        if not np.all((mass > 0) & (self.low < self.high)):
            raise ValueError(f"{role} gives no probability to the range of {parameter!r}")
        self.log_mass = float(np.log(mass).sum())

    def log_density(self, values: Floats) -> Floats:
        return _sum_by_draw(self.distribution.logpdf(values)) - self.log_mass

    def _quantile(self, share: Floats | float) -> Floats:
        level = self.ends[0] + share * (self.ends[1] - self.ends[0])
        values = self.distribution.ppf(level)
        if self.upper.any():
            values = np.where(self.upper, self.distribution.isf(level), values)
        # A vague prior's draws can round to an end of the range, which has no coordinate.
        low, high = np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf)
        return np.clip(values, np.where(self.low == 0, _TINY, low), np.minimum(high, _HUGE))

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self._quantile(rng.random((count, *self.parameter.shape)))

    def narrowed(self) -> Parameter:
        old = self.parameter
        same = np.array_equal(self.low, old.low) and np.array_equal(self.high, old.high)
        return old.declared if same else Interval(self.low, self.high, old.shape)

    def term(self, width: int) -> DensityTerm:
        law = self.distribution.dist
        if law.name not in _COMPILED or not type(law).__module__.startswith("scipy."):
            return super().term(width)
        family, first = _COMPILED[law.name], self.parameter.elements.start
        names = (law.shapes or "").replace(",", " ").split()
        given = dict(zip([*names, "loc", "scale"], self.distribution.args, strict=False))
        given = {"loc": 0, "scale": 1, **given, **self.distribution.kwds}
        # A missing shape is 1, which makes a Student's t a Cauchy and a gamma an exponential.
        columns = [*(given[name] for name in names), 1, 1][:2] + [given["loc"], given["scale"]]
        table = np.column_stack([self._by_element(column).ravel() for column in columns])
        typical = self._quantile(0.5)  # the kernel's constant is set to match SciPy here
        kernel = StandardPrior(len(table), family, 0, table, 0).log_density(typical.ravel())
        constant = self.log_density(typical[None])[0] - kernel
        if math.isfinite(constant) and abs(kernel) < _LARGEST_KERNEL:
            return DensityTerm(StandardPrior(width, family, first, table, constant), True)
        return super().term(width)


class SortedPrior(MarginalPrior):
    """The order statistics of independent draws from one distribution."""

    def __post_init__(self) -> None:
        self._by_element(median := self.distribution.median())
        if np.shape(median)[-1:] not in ((), (1,)):
            raise ValueError(f"{self.role} must be the same for all the elements that are ordered")

    def log_density(self, values: Floats) -> Floats:
        log_orders = self.parameter.block_count * math.lgamma(self.parameter.shape[-1] + 1)
        return _sum_by_draw(self.distribution.logpdf(values)) + log_orders

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return np.sort(self.distribution.rvs((count, *self.parameter.shape), random_state=rng))


class DiscretePrior(MarginalPrior):
    """Independent discrete elements, renormalised over the parameter's values."""

    def __post_init__(self) -> None:
        role, parameter, distribution = self.role, self.parameter, self.distribution
        self._by_element(distribution.support()[0])
        self.values = parameter.values
        mass = distribution.pmf(self.values.reshape(-1, *[1] * len(parameter.shape)))
        mass = np.broadcast_to(mass, (len(mass), *parameter.shape)).reshape(len(mass), -1).T
        if not (mass.sum(axis=1) > 0).all():
            raise ValueError(f"{role} gives no probability to the values of {parameter!r}")
        self.chances = mass / mass.sum(axis=1, keepdims=True)
        with np.errstate(divide="ignore"):
            self.logs = np.log(self.chances)

    def log_density(self, values: Floats) -> Floats:
        places = self.values.searchsorted(values.reshape(len(values), -1))
        return self.logs[np.arange(len(self.logs)), places].sum(axis=1)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        columns = [rng.choice(self.values, count, p=chances) for chances in self.chances]
        return np.column_stack(columns).reshape(count, *self.parameter.shape)


class MultivariatePrior(MarginalPrior):
    """A distribution of vectors or matrices, applied to each along the last axes."""

    def __post_init__(self) -> None:
        role, parameter, distribution = self.role, self.parameter, self.distribution
        self.simplex = parameter.constraint == Constraint.SIMPLEX
        self.event = parameter.shape[-len(parameter.block) :]
        side = len(distribution.alpha) if self.simplex else distribution.dim
        if self.event[-1:] != (side,):
            raise ValueError(f"{role} has {side} dimensions, which does not fit {parameter!r}")
        if np.isfinite([parameter.low, parameter.high]).any():
            raise ValueError(f"{role} cannot be cut to the range of {parameter!r}: use Real")

    def log_density(self, values: Floats) -> Floats:
        events = values.reshape(-1, *self.event)
        if self.parameter.constraint != Constraint.BOUNDED:  # Dirichlet and Wishart: draws last
            events = np.moveaxis(events, 0, -1)
        return np.reshape(self.distribution.logpdf(events), (len(values), -1)).sum(axis=1)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        events = count * self.parameter.size // math.prod(self.event)
        draws = self.distribution.rvs(size=events, random_state=rng)
        if self.simplex:
            draws = np.maximum(draws, _TINY)
        return np.reshape(draws, (count, *self.parameter.shape))


def _marginal(role: str, parameter: PlacedParameter, distribution: object) -> MarginalPrior:
    """The prior that `distribution` gives `parameter`."""
    constraint = parameter.constraint
    if isinstance(distribution, Univariate):
        distribution = distribution.to_scipy()
    if _MULTIVARIATE.get(type(distribution).__name__) == constraint:
        return MultivariatePrior(role, parameter, distribution)
    if hasattr(distribution, "dist") and hasattr(distribution, "ppf"):
        if hasattr(distribution.dist, "pmf"):
            if parameter.discrete:
                return DiscretePrior(role, parameter, distribution)
        elif constraint == Constraint.BOUNDED:
            return TruncatedPrior(role, parameter, distribution)
        elif constraint == Constraint.ORDERED:
            return SortedPrior(role, parameter, distribution)
    raise TypeError(
        f"{role} must be a frozen SciPy distribution that suits {parameter!r}, such as "
        f"scipy.stats.{_EXAMPLES.get(constraint, 'norm(0, 1)')}, not {distribution!r}"
    )
