"""A finite mixture of normal distributions."""

import copy
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Saved, Values
from psomh.models.definition import BaseModel, ModelDefinition
from psomh.models.mixture.mixture_posterior import FreePosterior, MixturePriors, OrderedPosterior
from psomh.posterior import Posterior, Variable
from psomh.priors import Normal, saved_distribution
from psomh.runtime import validate

_LOG_WEIGHT = Normal(0, math.sqrt(0.5))
"""Makes each log(p_j / p_r) standard normal, as in the paper, yet treats all labels alike."""
_PAPER = MixturePriors(Normal(0, 0.75), Normal(-1.5, 1.3), _LOG_WEIGHT)
_LARGEST = 1e150
"""Beyond this, the square of an observation overflows."""
_DENSITIES_AT_ONCE = 1 << 20


class MixtureModel(ModelDefinition):
    """The arguments are those of `NormalMixture`."""

    more_kinds = ("density",)

    def __init__(
        self, y: ArrayLike, components: int = 2, *,
        priors: str | Mapping[str, Normal] | None = None, order: str = "mean",
    ) -> None:  # fmt: skip
        self._y = _observations("y", y)
        self._components = validate.integer("components", components)
        self._priors = _resolve(priors, self._y)
        self._order = validate.choice("order", order, ("mean", "variance"))
        variable = Variable({"component": [str(k) for k in range(self._components)]})
        self.variables = dict.fromkeys(("weight", "mean", "sd"), variable)

    def __repr__(self) -> str:
        priors = ", ".join(f"{name} ~ {prior}" for name, prior in vars(self._priors).items())
        return f"<NormalMixture: {len(self._y)} rows, {self._components} components; {priors}>"

    def free(self) -> FreePosterior:
        return FreePosterior(self._y, self._components, self._priors, self._order)

    def posterior(self) -> Posterior:
        return OrderedPosterior(self.free())

    def observed(self) -> Floats:
        return self._y

    def log_likelihood(self, values: Values, rows: slice) -> Floats:
        return self.free().log_densities(values, self._y[rows])

    def log_prior(self, values: Values) -> Floats:
        return self.free().log_prior(values)

    def simulate(self, values: Values, rows: slice, rng: np.random.Generator) -> Floats:
        return _draw(values, len(self._y[rows]), rng)

    def predict(
        self, values: Values, new: Any, kind: str, rng: np.random.Generator, **options: Any
    ) -> Floats:
        if options:
            raise TypeError(f"a NormalMixture's predictions have no option {next(iter(options))!r}")
        y = self._y if new is None else _observations("new", np.atleast_1d(new))
        if kind == "density":
            return np.exp(self.free().log_densities(values, y))
        if kind == "response":
            return _draw(values, len(y), rng)
        means = (values["weight"] * values["mean"]).sum(axis=1, keepdims=True)
        return np.repeat(means, len(y), axis=1)

    def with_rows(self, new: Any) -> "MixtureModel":
        other = copy.copy(self)
        other._y = np.concatenate([self._y, _observations("new_data", np.atleast_1d(new))])
        return other

    def saved(self) -> Saved:
        priors = {name: saved_distribution(prior) for name, prior in vars(self._priors).items()}
        parts = {"y": self._y, "components": self._components, "order": self._order}
        return {"kind": "mixture", **parts, "priors": priors}


class NormalMixture(BaseModel):
    """Observations from `components` normals. A fit holds their "weight", "mean" and "sd".

    Args:
        y: The observations.
        components: How many normals.
        priors: By default, scaled to `y`. "paper" gives those of Fearnhead and Taylor. A dict
            replaces any of "mean", "log_variance" and "log_weight" with a `psomh.Normal`.
        order: Number the components of each draw by "mean" or by "variance".
    """

    _definition: MixtureModel

    def __init__(
        self, y: ArrayLike, components: int = 2, *,
        priors: str | Mapping[str, Normal] | None = None, order: str = "mean",
    ) -> None:  # fmt: skip
        super().__init__(MixtureModel(y, components, priors=priors, order=order))

    def predictive_density(self, fit: Any, points: ArrayLike) -> Floats:
        """The posterior predictive density at each of `points`.

        For a fit by SMC it is Rao-Blackwellised: each particle and the proposal that it last met
        both count, in proportion to their chances.
        """
        if not isinstance(getattr(fit, "model", None), NormalMixture):
            raise TypeError(f"fit must be a fit of a NormalMixture, not {fit!r}")
        grid, free = _observations("points", np.atleast_1d(points)), fit.model._definition.free()
        last = fit.stats.get("last_move")
        count = len(last["share"]) if last else next(iter(fit.draws.values()))[..., 0].size
        width = max(_DENSITIES_AT_ONCE // count, 1)
        pieces = np.split(grid, range(width, len(grid), width))
        if not last:
            return np.concatenate([fit.predict(y, kind="density").mean((0, 1)) for y in pieces])
        return np.concatenate([last["share"] @ np.exp(free.log_densities(last, y)) for y in pieces])


def _observations(name: str, values: ArrayLike) -> Floats:
    y = validate.float_array(name, values, ndim=1)
    if not len(y):
        raise ValueError(f"{name} is empty")
    validate.require(name, y, np.abs(y) < _LARGEST, f"be smaller than {_LARGEST:g}")
    return y


def _resolve(priors: str | Mapping[str, Normal] | None, y: Floats) -> MixturePriors:
    if isinstance(priors, str):
        validate.choice("priors", priors, ["paper"])
        return _PAPER
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must be None, 'paper' or a dict of psomh.Normal, not {priors!r}")
    given = {"log_weight": _LOG_WEIGHT, **(priors or {})}
    names = [field.name for field in fields(MixturePriors)]
    for name, prior in given.items():
        validate.choice("each key of priors", name, names)
        if not isinstance(prior, Normal):
            raise TypeError(f"priors[{name!r}] must be a psomh.Normal, not {prior!r}")
    return MixturePriors(**(given if len(given) == len(names) else _scaled(y) | given))


def _scaled(y: Floats) -> dict[str, Normal]:
    """Means within a few sds of the data; each sd within a factor of 7 of half the data's."""
    sd = float(y.std())
    if sd == 0 or np.ptp(y) == 0:
        raise ValueError(
            "y does not vary, so priors cannot be scaled to it: "
            "give priors={'mean': psomh.Normal(...), 'log_variance': psomh.Normal(...)}"
        )
    return {
        "mean": Normal(float(y.mean()), 2 * sd),
        "log_variance": Normal(2 * math.log(sd / 2), 2),
    }


def _draw(values: Values, count: int, rng: np.random.Generator) -> Floats:
    """`count` observations under each draw."""
    chance = rng.random((len(values["weight"]), count))
    labels = np.zeros(chance.shape, dtype=np.intp)
    for edge in values["weight"].cumsum(axis=1).T[:-1]:
        labels += chance >= edge[:, None]
    mean, sd = (np.take_along_axis(values[name], labels, axis=1) for name in ("mean", "sd"))
    return mean + sd * rng.standard_normal(chance.shape)
