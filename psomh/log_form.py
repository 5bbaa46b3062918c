"""The one form of density that the kernels know for a hyperparameter."""

import math
from dataclasses import dataclass, replace

import numpy as np

from psomh._typing import Floats


@dataclass(frozen=True)
class LogForm:
    """A log density of u = log(quantity): constant + a u - b f(c u + d).

    f is exp, or softplus if `heavy`. Every prior on a positive quantity has this form, and so has
    the LKJ prior of a partial correlation. exp(c u + d) is then gamma distributed, or beta prime if
    `heavy`. The sampler's coordinate is log(quantity - `lower`).
    """

    heavy: bool
    a: float
    b: float
    c: float
    d: float
    constant: float
    lower: float = 0.0

    def of_root(self) -> "LogForm":
        """The form for the quantity's square root."""
        return replace(self, a=2 * self.a, c=2 * self.c, constant=self.constant + math.log(2))

    def above(self, lower: float) -> "LogForm":
        """The same prior, truncated to quantities above `lower`."""
        if not lower:
            return self
        return replace(self, lower=lower, constant=self.constant - math.log(self.mass_above(lower)))

    def mass_above(self, lower: float) -> float:
        from scipy import special

        shape, bound = self.a / self.c, math.exp(self.c * math.log(lower) + self.d)
        if self.heavy:
            return float(special.betainc(self.b - shape, shape, 1 / (1 + bound)))
        return float((special.gammaincc if self.c > 0 else special.gammainc)(shape, bound))

    def log_density(self, u: Floats) -> Floats:
        inner = self.c * u + self.d
        with np.errstate(over="ignore"):
            fall = np.logaddexp(0, inner) if self.heavy else np.exp(inner)
        return self.constant + self.a * u - self.b * fall

    @property
    def peak(self) -> float:
        """The u of the highest density."""
        share = self.a / (self.b * self.c)
        return (math.log(share / (1 - share) if self.heavy else share) - self.d) / self.c

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws of the sampler's coordinate."""
        shape = self.a / self.c

        def log_gamma(shape: float) -> Floats:
            """The log of a gamma variate, which would underflow if it were drawn directly."""
            return np.log(rng.standard_gamma(shape + 1, count)) - rng.exponential(1 / shape, count)

        if not self.lower:
            inner = log_gamma(shape) - (log_gamma(self.b - shape) if self.heavy else 0)
            return (inner - self.d) / self.c
        from scipy import special

        areas = self.mass_above(self.lower) * (1 - rng.random(count))
        if self.heavy:
            inner = -special.logit(special.betaincinv(self.b - shape, shape, areas))
        else:
            inner = np.log(
                (special.gammainccinv if self.c > 0 else special.gammaincinv)(shape, areas)
            )
        return np.log(np.exp((inner - self.d) / self.c) - self.lower)


@dataclass(frozen=True, init=False)
class FixedForm(LogForm):
    """In place of a density: the sampler's coordinate is the constant `coordinate`.

    `Layout` leaves that coordinate out of the point. If the quantity's own `value` is given, draws
    hold exactly that, and not what rounding makes of the coordinate.
    """

    coordinate: float = 0.0
    value: float | None = None

    def __init__(self, coordinate: float, value: float | None = None) -> None:
        super().__init__(heavy=False, a=0.0, b=0.0, c=0.0, d=0.0, constant=0.0)
        vars(self).update(coordinate=coordinate, value=value)

    def of_root(self) -> "FixedForm":
        return FixedForm(self.coordinate / 2, self.value and math.sqrt(self.value))

    def above(self, lower: float) -> "FixedForm":
        return FixedForm(math.log(self._quantity - lower), self.value) if lower else self

    def mass_above(self, lower: float) -> float:
        return float(self._quantity > lower)

    @property
    def _quantity(self) -> float:
        return math.exp(self.coordinate) if self.value is None else self.value

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return np.full(count, self.coordinate)


FLAT = LogForm(heavy=False, a=0.0, b=0.0, c=0.0, d=0.0, constant=0.0)
"""For a coordinate whose prior is counted elsewhere, or not at all."""
