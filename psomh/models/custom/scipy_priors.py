"""A frozen SciPy distribution as the prior of one parameter, normalised over its range."""

import math
from typing import Any

import numpy as np

from psomh._core.custom.standard_priors import Family, StandardPrior
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.models.custom.parameters import (
    Covariance,
    Discrete,
    Interval,
    Ordered,
    Parameter,
    Simplex,
)

# SciPy's name: the compiled family, and its shapes where SciPy's own do not apply.
_STANDARD = {
    "uniform": (Family.FLAT, ()), "norm": (Family.NORMAL, ()), "halfnorm": (Family.NORMAL, ()),
    "truncnorm": (Family.NORMAL, ()), "t": (Family.STUDENT, ()), "cauchy": (Family.STUDENT, (1,)),
    "halfcauchy": (Family.STUDENT, (1,)), "laplace": (Family.LAPLACE, ()),
    "gamma": (Family.GAMMA, ()), "expon": (Family.GAMMA, (1,)), "beta": (Family.BETA, ()),
    "invgamma": (Family.INVERSE_GAMMA, ()), "lognorm": (Family.LOG_NORMAL, ()),
}  # fmt: skip
_JOINT = {
    "dirichlet_frozen": Simplex, "wishart_frozen": Covariance, "invwishart_frozen": Covariance,
    "multivariate_normal_frozen": Interval, "multivariate_t_frozen": Interval,
}  # fmt: skip


class FrozenPrior:
    """`values` are shaped (draw, *shape)."""

    def __init__(self, role: str, parameter: Parameter, distribution: Any) -> None:
        self.role, self.parameter, self.distribution = role, parameter, distribution

    def log_density(self, values: Floats) -> Floats:
        raise NotImplementedError

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def narrowed(self) -> Parameter:
        """The parameter, without the part of its range that the prior rules out."""
        return self.parameter

    def compiled(self, width: int, first: int) -> Target | None:
        """The density of the elements from `first` on of a flat vector, if it has a kernel."""
        return None

    def _fitted(self, array: Any) -> Floats:
        """One of the distribution's properties, for each element."""
        try:
            result = np.broadcast_to(np.asarray(array, dtype=float), self.parameter.shape)
        except ValueError:
            shapes = f"{np.shape(array)}, but the parameter has shape {self.parameter.shape}"
            raise ValueError(f"{self.role} has shape {shapes}") from None
        if np.isnan(result).any():
            raise ValueError(f"{self.role} has invalid arguments, such as a negative scale")
        return result


def _by_draw(terms: Any) -> Floats:
    return np.sum(terms, axis=tuple(range(1, np.ndim(terms))))


class Truncated(FrozenPrior):
    """Independent continuous elements, each cut to its interval."""

    def __init__(self, role: str, parameter: Interval, distribution: Any) -> None:
        super().__init__(role, parameter, distribution)
        low, high = map(self._fitted, distribution.support())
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
        return _by_draw(self.distribution.logpdf(values)) - self.log_mass

    def _quantile(self, share: Any) -> Floats:
        level = self.ends[0] + share * (self.ends[1] - self.ends[0])
        values = self.distribution.ppf(level)
        if self.upper.any():
            values = np.where(self.upper, self.distribution.isf(level), values)
        # A vague prior's draws can round to an end of the range, which has no coordinate.
        low, high = np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf)
        return np.clip(values, np.where(self.low == 0, 1e-300, low), np.minimum(high, 1e300))

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self._quantile(rng.random((count, *self.parameter.shape)))

    def narrowed(self) -> Parameter:
        old = self.parameter
        assert isinstance(old, Interval)
        same = np.array_equal(self.low, old.low) and np.array_equal(self.high, old.high)
        return old if same else Interval(self.low, self.high, old.shape)

    def compiled(self, width: int, first: int) -> Target | None:
        law = self.distribution.dist
        if law.name not in _STANDARD or not type(law).__module__.startswith("scipy."):
            return None
        family, shapes = _STANDARD[law.name]
        names = (law.shapes or "").replace(",", " ").split()
        given = dict(zip([*names, "loc", "scale"], self.distribution.args, strict=False))
        given = {"loc": 0, "scale": 1, **given, **self.distribution.kwds}
        columns = [*shapes, *(given[name] for name in names), 0, 0][:2]
        columns += [given["loc"], given["scale"]]
        table = np.column_stack([self._fitted(column).ravel() for column in columns])
        typical = self._quantile(0.5)
        kernel = StandardPrior(len(table), family, 0, table, 0).log_density(typical.ravel())
        constant = self.log_density(typical[None])[0] - kernel
        usable = math.isfinite(constant) and abs(kernel) < 1e8  # or the constant is rounded away
        return StandardPrior(width, family, first, table, constant) if usable else None


class Sorted(FrozenPrior):
    """The order statistics of independent draws from one distribution."""

    def __init__(self, role: str, parameter: Ordered, distribution: Any) -> None:
        super().__init__(role, parameter, distribution)
        self._fitted(median := distribution.median())
        if np.shape(median)[-1:] not in ((), (1,)):
            raise ValueError(f"{role} must be the same for all the elements that are ordered")

    def log_density(self, values: Floats) -> Floats:
        orders = self.parameter._blocks * math.lgamma(self.parameter._length + 1)
        return _by_draw(self.distribution.logpdf(values)) + orders

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return np.sort(self.distribution.rvs((count, *self.parameter.shape), random_state=rng))


class Tabulated(FrozenPrior):
    """Independent discrete elements, renormalised over the parameter's values."""

    def __init__(self, role: str, parameter: Discrete, distribution: Any) -> None:
        super().__init__(role, parameter, distribution)
        self._fitted(distribution.support()[0])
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


class MultivariatePrior(FrozenPrior):
    """A distribution of vectors or matrices, applied to each along the last axes."""

    def __init__(self, role: str, parameter: Parameter, distribution: Any) -> None:
        super().__init__(role, parameter, distribution)
        self.event = parameter.shape[-parameter._block_axes :]
        side = len(distribution.alpha) if isinstance(parameter, Simplex) else distribution.dim
        if self.event[-1:] != (side,):
            raise ValueError(f"{role} has {side} dimensions, which does not fit {parameter!r}")
        if isinstance(parameter, Interval) and np.isfinite([parameter.low, parameter.high]).any():
            raise ValueError(f"{role} cannot be cut to the range of {parameter!r}: use Real")

    def log_density(self, values: Floats) -> Floats:
        events = values.reshape(-1, *self.event)
        if not isinstance(self.parameter, Interval):  # these want their draws along the last axis
            events = np.moveaxis(events, 0, -1)
        return np.reshape(self.distribution.logpdf(events), (len(values), -1)).sum(axis=1)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        events = count * self.parameter._size // math.prod(self.event)
        draws = self.distribution.rvs(size=events, random_state=rng)
        if isinstance(self.parameter, Simplex):
            draws = np.maximum(draws, 1e-300)
        return np.reshape(draws, (count, *self.parameter.shape))


def marginal(role: str, parameter: Parameter, distribution: Any) -> FrozenPrior:
    """The prior that `distribution` gives `parameter`."""
    if isinstance(parameter, _JOINT.get(type(distribution).__name__, ())):
        return MultivariatePrior(role, parameter, distribution)
    if hasattr(distribution, "dist") and hasattr(distribution, "ppf"):
        if hasattr(distribution.dist, "pmf"):
            if isinstance(parameter, Discrete):
                return Tabulated(role, parameter, distribution)
        elif isinstance(parameter, Interval):
            return Truncated(role, parameter, distribution)
        elif isinstance(parameter, Ordered):
            return Sorted(role, parameter, distribution)
    examples = {
        Simplex: "dirichlet(alpha)", Covariance: "invwishart(df, scale)", Discrete: "poisson(3)",
    }  # fmt: skip
    raise TypeError(
        f"{role} must be a frozen SciPy distribution that suits {parameter!r}, such as "
        f"scipy.stats.{examples.get(type(parameter), 'norm(0, 1)')}, not {distribution!r}"
    )
