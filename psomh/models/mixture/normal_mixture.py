"""A finite mixture of normal distributions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from psomh._typing import Floats, Saved, Values
from psomh.models.definition import BaseModel, ModelDefinition, definition_of
from psomh.models.mixture.mixture_posterior import (
    ExchangeablePosterior,
    MixturePriors,
    OrderedPosterior,
)
from psomh.posterior import Posterior, Variable
from psomh.priors import Normal, saved_distribution
from psomh.runtime import validate

# This makes each log(p_j / p_r) standard normal, as in the paper, yet treats all labels alike.
_LOG_WEIGHT = Normal(0, math.sqrt(0.5))
_PAPER_PRIORS = MixturePriors(Normal(0, 0.75), Normal(-1.5, 1.3), _LOG_WEIGHT)
_LARGEST = 1e150  # beyond it, the square of an observation may overflow
_DENSITIES_AT_ONCE = 1 << 20  # draws times points, which keeps each temporary array to 8 MB


@dataclass(eq=False)
class MixtureModel(ModelDefinition):
    """The checked arguments of `NormalMixture`."""

    y: Floats
    components: int
    priors: MixturePriors
    order: str
    more_kinds = ("density",)

    def __post_init__(self) -> None:
        labels = [str(k) for k in range(self.components)]
        self.variables = dict.fromkeys(("weight", "mean", "sd"), Variable({"component": labels}))

    def __repr__(self) -> str:
        priors = ", ".join(f"{name} ~ {prior}" for name, prior in vars(self.priors).items())
        return f"<NormalMixture: {len(self.y)} rows, {self.components} components; {priors}>"

    def _exchangeable(self) -> ExchangeablePosterior:
        return ExchangeablePosterior(self.y, self.components, self.priors, self.order)

    def posterior(self) -> Posterior:
        return OrderedPosterior(self._exchangeable())

    def observed(self) -> Floats:
        return self.y

    def log_likelihood(self, values: Values, rows: slice) -> Floats:
        return self._exchangeable().log_densities(values, self.y[rows])

    def log_prior(self, values: Values) -> Floats:
        return self._exchangeable().log_prior(values)

    def in_range(self, values: Values) -> NDArray[np.bool_]:
        return np.isclose(values["weight"].sum(axis=1), 1)

    def simulate(self, values: Values, rows: slice, rng: np.random.Generator) -> Floats:
        return _draw(values, len(self.y[rows]), rng)

    def predict(
        self, values: Values, new: object, kind: str, rng: np.random.Generator, **options: object
    ) -> Floats:
        if options:
            raise TypeError(f"a NormalMixture's predictions have no option {next(iter(options))!r}")
        y = self.y if new is None else _observations("new", np.array(new, ndmin=1, subok=True))
        if kind == "density":
            return self.densities(values, y)
        if kind == "response":
            return _draw(values, len(y), rng)
        means = (values["weight"] * values["mean"]).sum(axis=1, keepdims=True)
        return np.repeat(means, len(y), axis=1)

    def densities(self, values: Values, y: Floats) -> Floats:
        return np.exp(self._exchangeable().log_densities(values, y))

    def with_rows(self, new: object) -> "MixtureModel":
        rows = _observations("new_data", np.array(new, ndmin=1, subok=True))
        return replace(self, y=np.concatenate([self.y, rows]))

    def without(self, held: Floats) -> "MixtureModel":
        return replace(self, y=self.y[held == 0])

    def saved(self) -> Saved:
        priors = {name: saved_distribution(prior) for name, prior in vars(self.priors).items()}
        parts = {"y": self.y, "components": self.components, "order": self.order}
        return {"kind": "mixture", **parts, "priors": priors}


class _MixtureFit(Protocol):
    """What `predictive_density` reads of a `Fit`, which lies in a layer above this one."""

    draws: Values
    stats: dict[str, Any]

    def predict(self, new: Floats, *, kind: str) -> Floats: ...


class NormalMixture(BaseModel):
    """Observations from a mixture of normals. A fit holds their "weight", "mean" and "sd".

    Args:
        y: The observations.
        components: How many normals.
        priors: By default, scaled to `y`. "paper" gives those of Fearnhead and Taylor. A dict
            replaces any of "mean", "log_variance" and "log_weight" with a `psomh.Normal`.
        order: Number the components of each draw by "mean" or by "variance".

    Example:
        >>> model = psomh.NormalMixture(np.random.default_rng(1).normal([0, 5] * 30))
        >>> psomh.sample(model, chains=1, seed=1).draws["mean"].shape
        (1, 1000, 2)
    """

    def __init__(
        self, y: ArrayLike, components: int = 2, *,
        priors: str | Mapping[str, Normal] | None = None, order: str = "mean",
    ) -> None:  # fmt: skip
        observed, count = _observations("y", y), validate.integer("components", components)
        resolved = _resolve_priors(priors, observed)
        order = validate.choice("order", order, ("mean", "variance"))
        super().__init__(MixtureModel(observed, count, resolved, order))

    def predictive_density(self, fit: _MixtureFit, points: ArrayLike) -> Floats:
        """The posterior predictive density.

        For a fit by SMC it is Rao-Blackwellised: both ends of each particle's last move count, in
        proportion to the chance that the move finished there.

        Args:
            fit: A fit of a `NormalMixture`.
            points: The values of a new observation at which to give the density.

        Returns:
            The density at each of `points`.

        Example:
            >>> model = psomh.NormalMixture(np.random.default_rng(1).normal([0, 5] * 30))
            >>> model.predictive_density(psomh.sample(model, chains=1, seed=1), [0, 5]).round(1)
            array([0.2, 0.2])
        """
        model = getattr(fit, "model", None)
        definition = definition_of(model) if isinstance(model, BaseModel) else None
        if not isinstance(definition, MixtureModel):
            raise TypeError(f"fit must be a fit of a NormalMixture, not {fit!r}")
        grid, last = _observations("points", np.atleast_1d(points)), fit.stats.get("last_move")
        count = len(last["share"]) if last else next(iter(fit.draws.values()))[..., 0].size
        width = max(_DENSITIES_AT_ONCE // count, 1)
        pieces = np.split(grid, range(width, len(grid), width))
        if last:
            return np.concatenate([last["share"] @ definition.densities(last, y) for y in pieces])
        return np.concatenate([fit.predict(y, kind="density").mean(axis=(0, 1)) for y in pieces])


def _observations(name: str, values: ArrayLike) -> Floats:
    y = validate.float_array(name, values, ndim=1)
    if not len(y):
        raise ValueError(f"{name} is empty")
    validate.require(name, y, np.abs(y) < _LARGEST, f"be smaller than {_LARGEST:g}")
    return y


def _resolve_priors(priors: str | Mapping[str, Normal] | None, y: Floats) -> MixturePriors:
    if isinstance(priors, str):
        validate.choice("priors", priors, ["paper"])
        return _PAPER_PRIORS
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must be None, 'paper' or a dict of psomh.Normal, not {priors!r}")
    given = {"log_weight": _LOG_WEIGHT, **(priors or {})}
    names = list(vars(_PAPER_PRIORS))
    for name, prior in given.items():
        validate.choice("each key of priors", name, names)
        if not isinstance(prior, Normal):
            raise TypeError(f"priors[{name!r}] must be a psomh.Normal, not {prior!r}")
    return MixturePriors(**(given if len(given) == len(names) else _data_priors(y) | given))


def _data_priors(y: Floats) -> dict[str, Normal]:
    """Means within a few sds of the data; each sd within a factor of 7 of half the data's."""
    sd = float(y.std())
    if sd == 0 or np.ptp(y) == 0:
        raise ValueError(
            "y does not vary, so priors cannot be scaled to it: "
            "give priors={'mean': psomh.Normal(...), 'log_variance': psomh.Normal(...)}"
        )
    log_variance = Normal(2 * math.log(sd / 2), 2)
    return {"mean": Normal(float(y.mean()), 2 * sd), "log_variance": log_variance}


def _draw(values: Values, count: int, rng: np.random.Generator) -> Floats:
    """`count` simulated observations for each posterior draw."""
    chance = rng.random((len(values["weight"]), count))
    labels = np.zeros(chance.shape, dtype=np.intp)
    for edge in values["weight"].cumsum(axis=1).T[:-1]:
        labels += chance >= edge[:, None]
    mean, sd = (np.take_along_axis(values[name], labels, axis=1) for name in ("mean", "sd"))
    return mean + sd * rng.standard_normal(chance.shape)
