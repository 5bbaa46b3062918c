"""What a structured term estimates besides its effects: sds, correlations, shares and lengths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from psomh._typing import Floats, Saved
from psomh.log_form import FixedForm, LogForm
from psomh.models.glmm.terms.structured.complexity_priors import PriorTable, complexity_prior
from psomh.priors import (
    LKJ,
    PC,
    Distribution,
    Fixed,
    HalfT,
    InverseGamma,
    Priors,
    ScalePrior,
    prior_for,
    read_distribution,
    saved_distribution,
)
from psomh.runtime import validate

Prior = ScalePrior | Distribution | None
"""None stands for the uniform distribution."""
_HEAVY_DF = 3.0
_LENGTH_TAIL = 0.01
"""The default prior puts this share of its mass on each side of the lengths that data can show."""


@dataclass(frozen=True)
class Hyperparameter:
    """A variable `{prefix}_{term}`, each of whose elements has one coordinate of theta."""

    prefix: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]]
    """Those of `Priors` that set its prior."""
    labels: Sequence[str] = ()
    """Of its elements, unless it is a scalar."""

    @property
    def count(self) -> int:
        return len(self.labels) or 1

    def value(self, coordinates: Floats) -> Floats:
        return np.exp(coordinates)

    def coordinate(self, values: Floats) -> Floats:
        return np.log(values)

    def log_slope(self, coordinates: Floats) -> Floats:
        """Of `value`."""
        return coordinates

    def start(self, scale: float) -> float:
        """A coordinate from which to search, if the predictor varies by about `scale`."""
        raise NotImplementedError

    def choose(self, priors: Priors, term: str, scale: float) -> Prior:
        """The user's prior, or else the default."""
        return prior_for(getattr(priors, self.arguments[0]), term)

    def form(self, prior: Prior) -> LogForm | PriorTable:
        """The prior of one coordinate."""
        raise NotImplementedError

    def saved(self, prior: Prior) -> Saved | None:
        return prior.saved() if isinstance(prior, ScalePrior) else saved_distribution(prior)

    def read(self, saved: Saved | None) -> Prior:
        return None if saved is None else read_distribution(saved, Distribution)

    def described(self, prior: Prior, label: str) -> dict[str, str]:
        return {label: "uniform" if prior is None else str(prior)}


@dataclass(frozen=True)
class Sd(Hyperparameter):
    prefix, arguments = "sd", ("sd", "variance")
    share: float = 1.0
    """Of the predictor's scale, the part that is a typical value."""
    heavy: bool = False
    """Whether the default must allow far larger values, as a curve with many bends needs."""

    def start(self, scale: float) -> float:
        return math.log(0.5 * self.share * scale)

    def choose(self, priors: Priors, term: str, scale: float) -> ScalePrior:
        if self.heavy and not (prior_for(priors.sd, term) or prior_for(priors.variance, term)):
            return ScalePrior(HalfT(_HEAVY_DF, self.share * scale))
        return ScalePrior.of_sd(priors, term, self.share * scale)

    def form(self, prior: Prior) -> LogForm:
        assert isinstance(prior, ScalePrior)
        return prior.form

    def read(self, saved: Saved | None) -> ScalePrior:
        return ScalePrior.read(saved or {})

    def described(self, prior: Prior, label: str) -> dict[str, str]:
        assert isinstance(prior, ScalePrior)
        return prior.described(label)


@dataclass(frozen=True)
class TrendSd(Sd):
    """Of the groups' straight lines."""

    prefix = "sd_trend"


@dataclass(frozen=True, kw_only=True)
class LengthScale(Hyperparameter):
    prefix, arguments = "lengthscale", ("lengthscale",)
    shortest: float
    longest: float
    """The data can tell apart the lengths between these."""
    dimensions: int = 1

    def start(self, scale: float) -> float:
        return 0.5 * math.log(self.shortest * self.longest)

    def choose(self, priors: Priors, term: str, scale: float) -> Prior:
        return super().choose(priors, term, scale) or self._default()

    def _default(self) -> InverseGamma:
        from scipy import special

        shapes = np.geomspace(0.1, 100, 200)
        low, high = (special.gammaincinv(shapes, p) for p in (_LENGTH_TAIL, 1 - _LENGTH_TAIL))
        excess = math.log(self.longest / self.shortest) - np.log(high / low)
        shape = float(np.exp(np.interp(0, excess, np.log(shapes))))
        return InverseGamma(shape, self.longest * float(special.gammaincinv(shape, _LENGTH_TAIL)))

    def form(self, prior: Prior) -> LogForm:
        """Under `PC`, the length to the power -dimensions / 2 is exponential."""
        if isinstance(prior, Fixed):
            validate.number("a fixed length scale", prior.value, low=0)
        if not isinstance(prior, PC):
            return ScalePrior(prior).form  # type: ignore[arg-type]
        power = self.dimensions / 2
        log_rate = math.log(-math.log(prior.alpha)) + power * math.log(prior.u)
        return LogForm(False, -power, 1.0, -power, log_rate, log_rate + math.log(power))


@dataclass(frozen=True)
class _Bounded(Hyperparameter):
    """A quantity from `lowest` to 1. Its place in that range has the logit `stretch` t."""

    stretch: ClassVar[float] = 1.0
    lowest: float = 0.0

    def value(self, coordinates: Floats) -> Floats:
        return 1 - (1 - self.lowest) * np.exp(-np.logaddexp(0, self.stretch * coordinates))

    def coordinate(self, values: Floats) -> Floats:
        return np.log((values - self.lowest) / (1 - values)) / self.stretch

    def log_slope(self, coordinates: Floats) -> Floats:
        return math.log(1 - self.lowest) + beta_form(1, 1, self.stretch).log_density(coordinates)

    def start(self, scale: float) -> float:
        return float(self.coordinate(np.array(0.5)))

    def _require_inside(self, prior: Distribution, value: float) -> None:
        if not self.lowest < value < 1:
            raise ValueError(
                f"{prior} does not suit Priors({self.arguments[0]}=), which here lies strictly "
                f"between {self.lowest:.3g} and 1"
            )

    def form(self, prior: Prior) -> LogForm | PriorTable:
        if isinstance(prior, Fixed):
            self._require_inside(prior, prior.value)
            return FixedForm(float(self.coordinate(np.array(prior.value))), float(prior.value))
        if prior is not None:
            raise ValueError(f"Priors({self.arguments[0]}=) does not take {prior}")
        return beta_form(1, 1, self.stretch)


@dataclass(frozen=True)
class Correlation(_Bounded):
    """The one correlation among 1 - 1 / `lowest` values, or a partial autocorrelation."""

    prefix, arguments, stretch = "corr", ("correlation",), 2.0
    lowest: float = -1.0

    def start(self, scale: float) -> float:
        return 0.0 if self.labels else super().start(scale)

    def form(self, prior: Prior) -> LogForm | PriorTable:
        others = -1 / self.lowest
        if isinstance(prior, LKJ):
            if not (second := others * (prior.eta - 1) + 1) > 0:
                raise ValueError(f"{prior} is improper: its eta must be above {1 - 1 / others:.3g}")
            return beta_form(prior.eta, second, self.stretch)
        if not isinstance(prior, PC):
            return super().form(prior)
        self._require_inside(prior, prior.u)

        def distance(t: Floats) -> Floats:
            up, down = (math.log1p(others) - np.logaddexp(0, side * 2 * t) for side in (-1, 1))
            log_det = up + others * (down - math.log(others))
            return np.sign(self.value(t)) * np.sqrt(np.maximum(-log_det, 0))

        within = self.coordinate(np.array([max(-prior.u, self.lowest + 1e-12), prior.u]))
        return complexity_prior(prior, distance, within, 1 - prior.alpha)


@dataclass(frozen=True)
class PartialAutocorrelations(Correlation):
    prefix = "pacf"


@dataclass(frozen=True, kw_only=True)
class Mixing(_Bounded):
    """The share of a variance that has a structure."""

    prefix, arguments = "mixing", ("mixing",)
    distance: Callable[[Floats], Floats]
    """From no structure, as `complexity_prior` takes it."""

    def form(self, prior: Prior) -> LogForm | PriorTable:
        if not isinstance(prior, PC):
            return super().form(prior)
        self._require_inside(prior, prior.u)
        below = np.array([-np.inf, self.coordinate(np.array(prior.u))])
        return complexity_prior(prior, self.distance, below, prior.alpha)


def beta_form(a: float, b: float, stretch: float = 1.0) -> LogForm:
    """Of t, where `stretch` t is the logit of a Beta(a, b) share."""
    constant = math.log(stretch) + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return LogForm(True, a * stretch, a + b, stretch, 0.0, constant)
