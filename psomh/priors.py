"""Prior distributions for mixed models."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import UnionType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Saved
from psomh.distribution import Distribution, Univariate
from psomh.log_form import FixedForm, LogForm
from psomh.runtime import validate
from psomh.shrinkage_priors import Horseshoe, Laplace, Shrinking, StudentT

_WIDEST_FIXED = 1e100
"""Beyond this value or its reciprocal, a sum of squares over a fixed variance may overflow."""


@dataclass(frozen=True, repr=False)
class Normal(Univariate):
    """A normal prior, for coefficients in `Priors` or for a `NormalMixture`.

    Args:
        mean: Its centre.
        sd: Its standard deviation, not its variance.

    Example:
        >>> psomh.Priors(coef=psomh.Normal(0, 2.5)).coef
        Normal(0, 2.5)
    """

    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        validate.number("Normal's mean", self.mean)
        validate.number("Normal's sd", self.sd, low=0)

    def _in_scipy(self, stats: Any) -> Any:
        return stats.norm(self.mean, self.sd)


class PositivePrior(Distribution):
    """A prior for a standard deviation, a variance or a shape."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            validate.number(f"{type(self).__name__}'s {name}", value, low=0)

    def _form(self) -> LogForm:
        raise NotImplementedError


def _gamma_form(shape: float, log_rate: float, power: float) -> LogForm:
    """The form when quantity ** power has a gamma distribution."""
    constant = shape * log_rate - math.lgamma(shape) + math.log(abs(power))
    return LogForm(False, shape * power, 1.0, power, log_rate, constant)


@dataclass(frozen=True, repr=False)
class HalfNormal(PositivePrior, Univariate):
    """The absolute value of a centred normal: a prior for an sd, a variance or a shape.

    Args:
        scale: The standard deviation of that normal.

    Example:
        >>> psomh.Priors(sd=psomh.HalfNormal(2)).sd
        HalfNormal(2)
    """

    scale: float = 1.0

    def _form(self) -> LogForm:
        return _gamma_form(0.5, -math.log(2) - 2 * math.log(self.scale), 2)

    def _in_scipy(self, stats: Any) -> Any:
        return stats.halfnorm(scale=self.scale)


@dataclass(frozen=True, repr=False)
class HalfT(PositivePrior, Univariate):
    """The absolute value of a centred t: a heavy-tailed prior for an sd, a variance or a shape.

    Args:
        df: The degrees of freedom. 1 gives the half-Cauchy.
        scale: What the t is multiplied by.

    Example:
        >>> psomh.Priors(sd=psomh.HalfT(3, 2.5)).sd
        HalfT(3, 2.5)
    """

    df: float
    scale: float = 1.0

    def _form(self) -> LogForm:
        d = -math.log(self.df) - 2 * math.log(self.scale)
        log_beta = math.lgamma(0.5) + math.lgamma(self.df / 2) - math.lgamma((self.df + 1) / 2)
        return LogForm(True, 1.0, (self.df + 1) / 2, 2.0, d, math.log(2) + d / 2 - log_beta)

    def _in_scipy(self, stats: Any) -> Any:
        from psomh.half_t import half_t

        return half_t(self.df, scale=self.scale)


@dataclass(frozen=True, repr=False)
class Exponential(PositivePrior, Univariate):
    """A prior for an sd, a variance or a shape, with density proportional to exp(-rate x).

    Args:
        rate: One over the mean.

    Example:
        >>> psomh.Priors(sd=psomh.Exponential(1)).sd
        Exponential(1)
    """

    rate: float = 1.0

    def _form(self) -> LogForm:
        return _gamma_form(1, math.log(self.rate), 1)

    def _in_scipy(self, stats: Any) -> Any:
        return stats.expon(scale=1 / self.rate)


@dataclass(frozen=True, repr=False)
class Gamma(PositivePrior, Univariate):
    """A prior for a positive x, with density proportional to x^(shape - 1) exp(-rate x).

    Args:
        shape, rate: The mean is shape / rate.

    Example:
        >>> psomh.Priors(shape=psomh.Gamma(2, 0.1)).shape
        Gamma(2, 0.1)
    """

    shape: float
    rate: float

    def _form(self) -> LogForm:
        return _gamma_form(self.shape, math.log(self.rate), 1)

    def _in_scipy(self, stats: Any) -> Any:
        return stats.gamma(self.shape, scale=1 / self.rate)


@dataclass(frozen=True, repr=False)
class InverseGamma(PositivePrior, Univariate):
    """The conjugate prior for a variance x, proportional to x^(-shape - 1) exp(-scale / x).

    Args:
        shape, scale: The mode is scale / (shape + 1).

    Example:
        >>> psomh.Priors(variance=psomh.InverseGamma(2, 1)).variance
        InverseGamma(2, 1)
    """

    shape: float
    scale: float

    def _form(self) -> LogForm:
        return _gamma_form(self.shape, math.log(self.scale), -1)

    def _in_scipy(self, stats: Any) -> Any:
        return stats.invgamma(self.shape, scale=self.scale)


@dataclass(frozen=True, repr=False)
class Fixed(PositivePrior):
    """In place of a prior: an sd, a variance or a shape is known, and is not estimated.

    Args:
        value: The constant, which every draw then holds.

    Example:
        >>> psomh.Priors(sd={"residual": psomh.Fixed(0.5)}).sd
        {'residual': Fixed(0.5)}
    """

    value: float

    def __post_init__(self) -> None:
        validate.number("Fixed's value", self.value)  # a correlation may be zero or negative

    def _form(self) -> FixedForm:
        if not 1 / _WIDEST_FIXED <= self.value <= _WIDEST_FIXED:
            raise ValueError(
                f"a fixed sd, variance or shape must be positive, and from {1 / _WIDEST_FIXED:g} "
                f"to {_WIDEST_FIXED:g}, not {self}"
                + ". To do without a term, leave it out of the model."
                * (self.value == 0)
            )
        return FixedForm(math.log(self.value), float(self.value))


@dataclass(frozen=True, repr=False)
class PC(PositivePrior):
    """A penalised-complexity prior, stated by one tail probability as in INLA.

    It says that an sd exceeds `u` with probability `alpha`, and is then an exponential. Likewise
    the size of a series' correlation exceeds `u`, a length scale is below `u`, or BYM2's mixing
    share is below `u`.

    Args:
        u: The threshold, in the quantity's own units.
        alpha: The probability.

    Example:
        >>> psomh.Priors(sd=psomh.PC(1, 0.01), mixing=psomh.PC(0.5, 2 / 3)).sd
        PC(1, 0.01)
    """

    u: float
    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.number("PC's alpha", self.alpha, 0, 1)

    def _form(self) -> LogForm:
        return _gamma_form(1, math.log(-math.log(self.alpha) / self.u), 1)


@dataclass(frozen=True, repr=False)
class BetaPrime(PositivePrior):
    """The odds of a share that is Beta(a, b). Only families use it, so it is not public."""

    a: float
    b: float

    def _form(self) -> LogForm:
        log_beta = math.lgamma(self.a) + math.lgamma(self.b) - math.lgamma(self.a + self.b)
        return LogForm(True, self.a, self.a + self.b, 1.0, 0.0, -log_beta)


@dataclass(frozen=True, repr=False)
class LKJ(Distribution):
    """A prior for a correlation matrix R, with density proportional to det(R)^(eta - 1).

    Args:
        eta: 1 is uniform, and larger values favour weaker correlations.

    Example:
        >>> psomh.Priors(correlation=psomh.LKJ(2)).correlation
        LKJ(2)
    """

    eta: float = 1.0

    def __post_init__(self) -> None:
        validate.number("LKJ's eta", self.eta, low=0)


@dataclass(frozen=True, repr=False, eq=False)
class InverseWishart(Distribution):
    """The conjugate prior for a covariance matrix of k effects.

    Args:
        df: The degrees of freedom, above k - 1.
        scale: A k by k matrix, or a multiple of the identity. The mode is scale / (df + k + 1).

    Example:
        >>> psomh.Priors(covariance=psomh.InverseWishart(4, 0.5)).covariance
        InverseWishart(4, 0.5)
    """

    df: float
    scale: ArrayLike = 1.0

    def __post_init__(self) -> None:
        validate.number("InverseWishart's df", self.df, low=0)
        scale = validate.float_array("InverseWishart's scale", self.scale)
        square = np.atleast_2d(scale)
        if (
            scale.ndim not in (0, 2)
            or square.shape != square.T.shape
            or not np.allclose(square, square.T, rtol=1e-8, atol=0)
            or np.linalg.eigvalsh(square)[0] <= 0
        ):
            raise ValueError(
                "InverseWishart's scale must be a positive number or a positive definite matrix"
            )
        object.__setattr__(self, "scale", scale)


SinglePrior = Normal | StudentT | Laplace
"""For any one coefficient."""


@dataclass(frozen=True, kw_only=True)
class Priors:
    """A mixed model's priors. Whatever is left out gets a default scaled to the data.

    Each argument but `intercept` and `shape` is one prior for all, or a dict by coefficient or by
    term. `sd_residual` counts as the term "residual". One prior for all covers only the mean's
    predictor: name those of another with its ending, as in `coef={"x_zero": ...}`. One sd of a
    term with correlated effects goes by its column, as in `sd={"g[x]": ...}`.

    Args:
        slopes: For every coefficient but the intercept, like brms's class b. `Normal`,
            `StudentT`, `Laplace` or `Horseshoe`; the next two arguments take all but the last.
        intercept: For the linear predictor at the means of the predictors, like brms's Intercept.
        coef: For any coefficient as it is reported. One prior for all covers the intercept too.
        sd: For the standard deviations of random terms and of the residual.
        variance: The same, stated for the variances.
        correlation: For correlated effects, beside `sd` or `variance`. For a series such as
            `ar1`, it may also be `PC` or `Fixed`.
        covariance: For correlated effects, instead of those three.
        shape: For the family's `shape` or `dispersion`, for the `df` of Student's t, or for each
            gap between an ordinal response's cutpoints.
        lengthscale: For `gp` and `ou`, in the units of their columns, or in days for dates.
        mixing: For the share of `bym2`'s variance that is spatial: `PC` or `Fixed`.

    Example:
        >>> priors = psomh.Priors(slopes=psomh.Normal(0, 1), sd=psomh.HalfNormal(2))
        >>> data = {"y": [1.2, 0.4, 2.0, 1.1], "x": [0, 1, 0, 1], "g": list("aabb")}
        >>> model = psomh.GLMM.from_formula("y ~ x + (1|g)", data, priors=priors)
    """

    coef: SinglePrior | Mapping[str, SinglePrior] | None = None
    sd: PositivePrior | Mapping[str, PositivePrior] | None = None
    variance: PositivePrior | Mapping[str, PositivePrior] | None = None
    correlation: LKJ | PC | Fixed | Mapping[str, LKJ | PC | Fixed] | None = None
    covariance: InverseWishart | Mapping[str, InverseWishart] | None = None
    shape: PositivePrior | None = None
    slopes: Normal | Shrinking | Mapping[str, Normal | Shrinking] | None = None
    intercept: SinglePrior | None = None
    lengthscale: PositivePrior | Mapping[str, PositivePrior] | None = None
    mixing: PC | Fixed | Mapping[str, PC | Fixed] | None = None

    def __post_init__(self) -> None:
        positive = PositivePrior, "HalfNormal, HalfT, Exponential, Gamma, InverseGamma, PC or Fixed"
        single = SinglePrior, "Normal, StudentT or Laplace"
        kinds: dict[str, tuple[type | UnionType | tuple[type, ...], str]] = {
            "coef": single,
            "slopes": (Normal | Shrinking, "Normal, StudentT, Laplace or Horseshoe"),
            "intercept": single,
            "sd": positive,
            "variance": positive,
            "correlation": ((LKJ, PC, Fixed), "LKJ, or for a series PC or Fixed"),
            "covariance": (InverseWishart, "InverseWishart"),
            "shape": positive,
            "lengthscale": positive,
            "mixing": ((PC, Fixed), "PC or Fixed"),
        }
        for name, (kind, expected) in kinds.items():
            given = getattr(self, name)
            priors = [] if given is None else [given]
            if isinstance(given, Mapping) and name not in ("shape", "intercept"):
                object.__setattr__(self, name, dict(given))
                priors = list(given.values())
            for prior in priors:
                if not isinstance(prior, kind):
                    known = isinstance(prior, Fixed) and name in ("coef", "slopes", "intercept")
                    raise TypeError(
                        f"Priors({name}=) takes psomh.{expected}, not {prior!r}"
                        + ". For a known coefficient, use an offset, as in offset(0.5 * x)." * known
                    )
                if isinstance(prior, Fixed) and name in ("sd", "variance", "shape"):
                    prior._form()  # noqa: SLF001 (it checks the value)
            if name in ("shape", "variance") and any(isinstance(each, PC) for each in priors):
                raise TypeError(f"Priors({name}=) does not take PC, which is stated for an sd")
        if isinstance(self.sd, PositivePrior) and isinstance(self.variance, PositivePrior):
            raise ValueError("give a prior for every sd or for every variance, not both")


DISTRIBUTIONS = {
    kind.__name__: kind
    for kind in (
        Normal, HalfNormal, HalfT, Exponential, Gamma, InverseGamma, Fixed, PC, LKJ, InverseWishart,
        StudentT, Laplace, Horseshoe,
    )
}  # fmt: skip
"""All that a command line may name. A file may also name `BetaPrime`."""

Prior = TypeVar("Prior", bound=Distribution)


def prior_for(given: Prior | Mapping[str, Prior] | None, key: str) -> Prior | None:
    """What an argument of `Priors` gives one coefficient or term."""
    return given.get(key) if isinstance(given, Mapping) else given


def for_predictor(priors: Priors, suffix: str, of_mean: bool) -> Priors:
    """The priors of the predictor whose variables end in `suffix`, by its terms' own keys.

    A predictor `of_mean` also takes the priors that are for all, or that leave out the suffix.
    """
    found: dict[str, Any] = {}
    for argument, given in vars(priors).items():
        if not isinstance(given, Mapping):
            found[argument] = given if of_mean else None
        elif argument in ("coef", "slopes"):
            own = {k.removesuffix(suffix): v for k, v in given.items() if str(k).endswith(suffix)}
            found[argument] = (dict(given) if of_mean else {}) | own
        else:
            found[argument] = {f"{k}{suffix}": v for k, v in given.items() if of_mean} | dict(given)
    return Priors(**found) if suffix else priors


def every_prior(priors: Priors) -> list[Distribution]:
    given = [each for each in vars(priors).values() if each is not None]
    return [p for each in given for p in (each.values() if isinstance(each, Mapping) else [each])]


def is_named(given: object, key: str) -> bool:
    """Whether an argument of `Priors` has an entry of its own for `key`."""
    return isinstance(given, Mapping) and key in given


def saved_distribution(prior: Distribution | None) -> Saved | None:
    return None if prior is None else {"distribution": type(prior).__name__, **vars(prior)}


def read_distribution(saved: Saved, kind: type[Prior]) -> Prior:
    arguments = dict(saved)
    prior = (DISTRIBUTIONS | {"BetaPrime": BetaPrime})[arguments.pop("distribution")](**arguments)
    if not isinstance(prior, kind):
        raise ValueError(f"{type(prior).__name__} is not a {kind.__name__}")
    return prior


@dataclass(frozen=True)
class ScalePrior:
    """A prior for a positive parameter, stated for it or for its square."""

    prior: PositivePrior
    squared: bool = False

    @classmethod
    def of_sd(cls, priors: Priors, name: str, typical: float) -> "ScalePrior":
        """The user's prior for the sd called `name`, or an exponential with mean `typical`."""
        if is_named(priors.sd, name) and is_named(priors.variance, name):
            raise ValueError(f"term {name!r} has a prior for both its sd and its variance")
        variance = prior_for(priors.variance, name)
        if variance is not None and not is_named(priors.sd, name):
            return cls(variance, squared=True)
        return cls(prior_for(priors.sd, name) or Exponential(1 / typical))

    @classmethod
    def read(cls, saved: Saved) -> "ScalePrior":
        squared = {"value": False, "variance": True}[saved["of"]]
        return cls(read_distribution(saved["prior"], PositivePrior), squared)

    def saved(self) -> Saved:
        of = "variance" if self.squared else "value"
        return {"of": of, "prior": saved_distribution(self.prior)}

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.prior, Fixed)

    @property
    def form(self) -> LogForm:
        form = self.prior._form()  # noqa: SLF001
        return form.of_root() if self.squared else form

    def described(self, label: str) -> dict[str, str]:
        """The two sides of its line in `print(model)`."""
        return {f"{label}^2" if self.squared else label: str(self.prior)}
