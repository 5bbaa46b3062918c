"""A normal mixture's posterior, with its components' labels exchangeable or held in order."""

import math
from dataclasses import dataclass

import numpy as np

from psomh._core.composite_targets import IncreasingTarget, ProductTarget
from psomh._core.smc.label_ordering import Ordering
from psomh._core.smc.mixture_density import ComponentOrdering, MixtureLikelihood, MixturePrior
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.posterior import Posterior
from psomh.priors import Normal

_VARIABLES = ("mean", "sd", "weight")  # in the order of their coordinates
_TIE_BREAK = 0.1  # keeps the starting components apart, since a gap of zero has no logarithm


@dataclass(frozen=True)
class MixturePriors:
    """Each component's priors. Weights are in proportion to `exp(log_weight)`."""

    mean: Normal
    log_variance: Normal
    log_weight: Normal


class ExchangeablePosterior(Posterior):
    """The coordinates are r means, r log variances, and log(p_j / p_r) for r - 1 of the weights.

    The data are standardised by the mean and sd of the means' prior. Every relabelling of a point
    has the same density, and `record` picks the one that is sorted by `order`.
    """

    def __init__(self, y: Floats, components: int, priors: MixturePriors, order: str) -> None:
        self.components, self.order = components, order
        self._origin, self._unit = priors.mean.mean, priors.mean.sd
        self._y = (y - self._origin) / self._unit
        self._centres = (0.0, priors.log_variance.mean - 2 * math.log(self._unit))
        self._sds = (1.0, priors.log_variance.sd, priors.log_weight.sd)
        self.orderings = {
            "mean": ComponentOrdering(components, by_variance=False),
            "variance": ComponentOrdering(components, by_variance=True),
        }
        self.ordering = self.orderings[order]
        self.target = ProductTarget(self.prior(), self.likelihood(slice(None)))
        self.start = self._starting_point()

    def _starting_point(self) -> Floats:
        """Equal weights at the data's quantiles, with no two means or variances tied."""
        r = self.components
        levels = (np.arange(r) + 0.5) / r
        spread = float(self._y.std()) / r or math.exp(0.5 * self._centres[1])
        means = np.quantile(self._y, levels) + _TIE_BREAK * spread * levels
        return np.concatenate([means, 2 * math.log(spread) + _TIE_BREAK * levels, np.zeros(r - 1)])

    @property
    def names(self) -> list[str]:
        labels = range(self.components)
        return [f"{name}[{label}]" for name in _VARIABLES for label in labels][:-1]

    def coordinates(self, name: str) -> Ints:
        first = _VARIABLES.index(name) * self.components
        return np.arange(first, min(first + self.components, self.target.dim))

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        r, points = self.components, self.ordering.sorted(points)
        logits = np.array([*points.T[2 * r :], np.zeros(len(points))])
        weights = np.exp(logits - logits.max(axis=0))
        return {
            "weight": (weights / weights.sum(axis=0)).T,
            "mean": self._origin + self._unit * points[:, :r],
            "sd": self._unit * np.exp(0.5 * points[:, r : 2 * r]),
        }

    def locate(self, values: Values, rng: np.random.Generator | None = None) -> Floats:
        log_weights = np.log(np.maximum(values["weight"], np.finfo(float).tiny))
        return np.hstack([
            (values["mean"] - self._origin) / self._unit,
            2 * np.log(values["sd"] / self._unit),
            log_weights[:, :-1] - log_weights[:, -1:],
        ])  # fmt: skip

    def prior(self) -> Target:
        return MixturePrior(self.components, self._centres, self._sds)

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        r = self.components
        draws = rng.standard_normal((count, 3 * r)) * np.repeat(self._sds, r)
        draws[:, r : 2 * r] += self._centres[1]
        draws[:, 2 * r : -1] -= draws[:, -1:]
        return np.ascontiguousarray(draws[:, :-1])

    def likelihood(self, rows: slice) -> MixtureLikelihood:
        y = np.ascontiguousarray(self._y[rows])
        return MixtureLikelihood(self.components, y, math.log(self._unit))

    def log_densities(self, values: Values, y: Floats) -> Floats:
        """The log density of each of `y` under each draw."""
        scaled = (y - self._origin) / self._unit
        likelihood = MixtureLikelihood(self.components, scaled, math.log(self._unit))
        return likelihood.pointwise(np.ascontiguousarray(self.locate(values)))

    def log_prior(self, values: Values) -> Floats:
        """The density of the ordered means, sds, and all weights but the last."""
        prior, r = self.prior(), self.components
        jacobian = np.log(2 / (self._unit * values["sd"] * values["weight"])).sum(axis=1)
        return prior.log_density(self.locate(values)) + prior.offset + jacobian + math.lgamma(r + 1)


class OrderedPosterior(Posterior):
    """Has one labelling: the sorted means, or log variances, become the least and the log gaps.

    A chain or an approximation that stayed in one of the r! exchangeable labellings would miss
    the evidence of the rest.
    """

    def __init__(self, natural: ExchangeablePosterior) -> None:
        self._natural = natural
        self.orderings = {natural.order: Ordering(natural.target.dim)}  # there is nothing to sort
        self._first = natural.ordering.first
        self._sorted = slice(self._first, self._first + natural.components)
        self.target = self._in_gaps(natural.target, density=True)
        self.start = self._from_natural(natural.start[None])[0]

    def _in_gaps(self, target: Target, density: bool) -> Target:
        return IncreasingTarget(target, self._first, self._natural.components, density)

    def _from_natural(self, points: Floats) -> Floats:
        points = self._natural.ordering.sorted(points)
        keys = points[:, self._sorted]
        keys[:, 1:] = np.log(np.maximum(np.diff(keys), np.finfo(float).tiny))
        return points

    @property
    def names(self) -> list[str]:
        return self._natural.names

    def coordinates(self, name: str) -> Ints:
        return self._natural.coordinates(name)

    def natural(self) -> Posterior:
        return self._natural

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        points = np.array(points)
        keys = points[:, self._sorted]
        keys[:, 1:] = keys[:, :1] + np.exp(keys[:, 1:]).cumsum(axis=1)
        return self._natural.record(points)

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        return self._from_natural(self._natural.locate(values))

    def prior(self) -> Target:
        return self._in_gaps(self._natural.prior(), density=True)

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        return self._from_natural(self._natural.sample_prior(count, rng))

    def likelihood(self, rows: slice) -> Target:
        return self._in_gaps(self._natural.likelihood(rows), density=False)
