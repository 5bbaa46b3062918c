"""Prior distributions for mixed models."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.runtime import validate


class LogForm(NamedTuple):
    """A log density of t = log(quantity): constant + a t - b f(c t + d).

    f is exp, or softplus if `heavy`. Every prior on a positive quantity has this form.
    """

    heavy: bool
    a: float
    b: float
    c: float
    d: float
    constant: float

    def curvature(self, t: float) -> float:
        """The second derivative."""
        inner = self.c * t + self.d
        shape = 1 / (2 + 2 * np.cosh(inner)) if self.heavy else np.exp(inner)
        return -self.b * self.c**2 * shape

    def of_root(self) -> "LogForm":
        """The form for the logarithm of the quantity's square root."""
        return self._replace(a=2 * self.a, c=2 * self.c, constant=self.constant + math.log(2))


class _Distribution:
    def __repr__(self) -> str:
        shown = (_brief(getattr(self, field.name)) for field in fields(self))  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    return f"{value:.4g}" if np.ndim(value) == 0 else f"<array {np.shape(value)}>"


@dataclass(frozen=True, repr=False)
class Normal(_Distribution):
    """A prior for coefficients. `sd` is a standard deviation."""

    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        validate.number("Normal's mean", self.mean)
        validate.number("Normal's sd", self.sd, low=0)


class PositivePrior(_Distribution):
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
class HalfNormal(PositivePrior):
    """The absolute value of a centred normal with standard deviation `scale`."""

    scale: float = 1.0

    def _form(self) -> LogForm:
        return _gamma_form(0.5, -math.log(2) - 2 * math.log(self.scale), 2)


@dataclass(frozen=True, repr=False)
class HalfT(PositivePrior):
    """The absolute value of a centred t. `df=1` is the half-Cauchy."""

    df: float
    scale: float = 1.0

    def _form(self) -> LogForm:
        d = -math.log(self.df) - 2 * math.log(self.scale)
        log_beta = math.lgamma(0.5) + math.lgamma(self.df / 2) - math.lgamma((self.df + 1) / 2)
        return LogForm(True, 1.0, (self.df + 1) / 2, 2.0, d, math.log(2) + d / 2 - log_beta)


@dataclass(frozen=True, repr=False)
class Exponential(PositivePrior):
    """Density proportional to exp(-rate x)."""

    rate: float = 1.0

    def _form(self) -> LogForm:
        return _gamma_form(1, math.log(self.rate), 1)


@dataclass(frozen=True, repr=False)
class Gamma(PositivePrior):
    """Density proportional to x^(shape - 1) exp(-rate x)."""

    shape: float
    rate: float

    def _form(self) -> LogForm:
        return _gamma_form(self.shape, math.log(self.rate), 1)


@dataclass(frozen=True, repr=False)
class InverseGamma(PositivePrior):
    """Density proportional to x^(-shape - 1) exp(-scale / x)."""

    shape: float
    scale: float

    def _form(self) -> LogForm:
        return _gamma_form(self.shape, math.log(self.scale), -1)


@dataclass(frozen=True, repr=False)
class LKJ(_Distribution):
    """A prior for a correlation matrix R, with density proportional to det(R)^(eta - 1)."""

    eta: float = 1.0

    def __post_init__(self) -> None:
        validate.number("LKJ's eta", self.eta, low=0)


@dataclass(frozen=True, repr=False, eq=False)
class InverseWishart(_Distribution):
    """A prior for a covariance matrix. `scale` is a matrix, or a multiple of the identity."""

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

    def _matrix(self, size: int, term: str) -> Floats:
        """The scale matrix for a term with `size` correlated effects."""
        scale = np.asarray(self.scale)
        if self.df <= size - 1 or scale.shape not in ((), (size, size)):
            raise ValueError(
                f"term {term!r} has {size} correlated effects, so its InverseWishart needs df "
                f"above {size - 1} and a scale of shape {(size, size)}, not {self}"
            )
        return scale if scale.ndim else scale * np.eye(size)


@dataclass(frozen=True, kw_only=True)
class Priors:
    """A mixed model's priors. Whatever is left out gets a default scaled to the data.

    Each argument but `shape` is one prior for all, or a dict by coefficient or by term. The
    residual of a Gaussian or lognormal model counts as the term "residual".

    Args:
        coef: For coefficients, on the scale of the predictors as given.
        sd: For the standard deviations of random terms and of the residual.
        variance: The same, stated for the variances.
        correlation: For correlated effects, beside `sd` or `variance`.
        covariance: For correlated effects, instead of those three.
        shape: For the shape of the negative binomial, gamma or beta family.
    """

    coef: Normal | Mapping[str, Normal] | None = None
    sd: PositivePrior | Mapping[str, PositivePrior] | None = None
    variance: PositivePrior | Mapping[str, PositivePrior] | None = None
    correlation: LKJ | Mapping[str, LKJ] | None = None
    covariance: InverseWishart | Mapping[str, InverseWishart] | None = None
    shape: PositivePrior | None = None

    def __post_init__(self) -> None:
        positive = PositivePrior, "HalfNormal, HalfT, Exponential, Gamma or InverseGamma"
        kinds: dict[str, tuple[type, str]] = {
            "coef": (Normal, "Normal"),
            "sd": positive,
            "variance": positive,
            "correlation": (LKJ, "LKJ"),
            "covariance": (InverseWishart, "InverseWishart"),
            "shape": positive,
        }
        for name, (kind, expected) in kinds.items():
            given = getattr(self, name)
            priors = [] if given is None else [given]
            if isinstance(given, Mapping) and name != "shape":
                object.__setattr__(self, name, dict(given))
                priors = list(given.values())
            for prior in priors:
                if not isinstance(prior, kind):
                    raise TypeError(f"Priors({name}=) takes psomh.{expected}, not {prior!r}")
        if isinstance(self.sd, PositivePrior) and isinstance(self.variance, PositivePrior):
            raise ValueError("give a prior for every sd or for every variance, not both")
