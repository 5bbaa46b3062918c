"""A NumPyro model as a `Program`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import ImproperUniform, MaskedDistribution, Unit, biject_to
from numpyro.infer import init_to_median
from numpyro.infer.util import compute_log_probs, constrain_fn, potential_energy, unconstrain_fn

from psomh._typing import Floats, Values
from psomh.models.custom.imported.program import Program, Site, spans
from psomh.models.custom.jax_functions import CompiledJax, double_precision
from psomh.models.custom.user_functions import DensityTerm
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError

Trace = dict[str, dict[str, Any]]


class NumPyroProgram(Program):
    """`model` is called with `data` as its keyword arguments."""

    language = "NumPyro"

    def __init__(self, model: Callable[..., object], data: dict[str, Any]) -> None:
        self._given, self._model = model, (model := _WithJaxObservations(model))
        self._data = {k: np.array(x) if hasattr(x, "__array__") else x for k, x in data.items()}
        with double_precision():
            started = handlers.substitute(handlers.seed(model, 0), substitute_fn=_initial_value)
            self._describe(handlers.trace(started).get_trace(**self._data))
        self._places = spans({name: site.coordinate_count for name, site in self.free.items()})
        self._constrain, self._unconstrain = CompiledJax(self._values), CompiledJax(self._point)
        self._pointwise, self._bare_prior = CompiledJax(self._rows), CompiledJax(self._bare)
        self._prior, self._weighted = CompiledJax(self._log_prior), CompiledJax(self._likelihood)
        self.first_guess = self.unconstrain(self._initial[None])[0]
        self.density = CompiledJax(self._log_joint).term(len(self.first_guess))

    def __reduce__(self) -> tuple[Any, ...]:
        return NumPyroProgram, (self._given, self._data)

    def _describe(self, trace: Trace) -> None:
        self.free, self.deterministics, self.observed, self.row_counts = {}, {}, {}, {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._potentials: list[str] = []
        for name, site in trace.items():
            _check_site(name, site)
            shape = jnp.shape(site["value"])
            if site["type"] == "deterministic":
                whole = jnp.asarray(site["value"]).dtype.kind in "biu"
                self.deterministics[name] = Site(shape, whole=whole)
            elif site["type"] != "sample":
                continue
            elif not site["is_observed"]:
                self._shapes[name] = biject_to(site["fn"].support).inverse_shape(shape)
                dims = {frame.dim - site["fn"].event_dim: frame.name for frame in _plates(site)}
                axes = [dims.get(axis) for axis in range(-len(shape), 0)]
                self.free[name] = Site(shape, math.prod(self._shapes[name]), axes)
            elif isinstance(_innermost(site["fn"]), Unit):
                self._potentials.append(name)
            else:
                self.observed[name] = np.array(site["value"])
                self.row_counts[name] = site["fn"].log_prob(site["value"]).size
        if not self.free:
            raise ValueError(
                "from_jax needs parameters, unless it is given a NumPyro model with free variables"
            )
        laws = {name: _innermost(trace[name]["fn"]) for name in self.free}
        self.flat_priors = [name for name, law in laws.items() if isinstance(law, ImproperUniform)]
        masked = [n for n in self.free if _is_masked(trace[n]["fn"])]
        self._drawable = not masked and all(trace[n]["scale"] is None for n in self.free)
        self.unnormalised = [name for name in self.free if trace[name]["scale"] is not None]
        self.has_potentials = bool(self._potentials)
        self._initial = np.concatenate([np.ravel(trace[name]["value"]) for name in self.free])

    def _coordinates(self, point: Any) -> dict[str, Any]:
        return {n: point[span].reshape(self._shapes[n]) for n, span in self._places.items()}

    def _named(self, values: Any) -> dict[str, Any]:
        places = spans({name: site.size for name, site in self.free.items()})
        return {n: values[span].reshape(self.free[n].shape) for n, span in places.items()}

    def _log_joint(self, point: Any) -> Any:
        return -potential_energy(self._model, (), self._data, self._coordinates(point))

    def _log_prior(self, point: Any) -> Any:
        unobserved = handlers.block(self._model, hide=[*self.observed, *self._potentials])
        return -potential_energy(unobserved, (), self._data, self._coordinates(point))

    def _values(self, point: Any) -> Any:
        values = constrain_fn(self._model, (), self._data, self._coordinates(point), True)
        return _joined([values[name] for name in self.free | self.deterministics])

    def _point(self, values: Any) -> Any:
        coordinates = unconstrain_fn(self._model, (), self._data, self._named(values))
        return _joined([coordinates[name] for name in self.free])

    def _terms(self, point: Any) -> dict[str, Any]:
        values = constrain_fn(self._model, (), self._data, self._coordinates(point))
        return compute_log_probs(self._model, (), self._data, values, sum_log_prob=False)[0]

    def _rows(self, point: Any) -> Any:
        terms = self._terms(point)
        return _joined([terms[name] for name in self.observed])

    def _bare(self, point: Any) -> Any:
        terms = self._terms(point)
        return sum(terms[name].sum() for name in self.free)

    def _likelihood(self, point: Any, weights: Any) -> Any:
        terms = self._terms(point)
        potentials = sum((terms[name].sum() for name in self._potentials), 0.0)
        each = _joined([*(terms[name] for name in self.observed), potentials])
        return jnp.where(weights == 0, 0, weights * each).sum()

    def prior(self) -> DensityTerm:
        return self._prior.term(len(self.first_guess))

    def likelihood(self, weights: Floats) -> DensityTerm:
        return self._weighted.term(len(self.first_guess), weights)

    def constrain(self, points: Floats) -> Floats:
        return self._constrain.each(points)

    def unconstrain(self, values: Floats) -> Floats:
        return self._unconstrain.each(values)

    def pointwise(self, points: Floats) -> Floats:
        return self._pointwise.each(points)

    def log_prior(self, points: Floats) -> Floats:
        return self._bare_prior.each(points)

    def _forward(
        self, names: Sequence[str], data: dict[str, Any], known: dict[str, Any], seed: Any
    ) -> dict[str, Any]:
        """The named sites of one run, in which the observed ones among them are drawn afresh."""
        model = handlers.substitute(_Redrawn(self._model, names), known)
        trace = handlers.trace(handlers.seed(model, seed)).get_trace(**data)
        return {name: trace[name]["value"] for name in names}

    def draw_prior(self, count: int, rng: np.random.Generator) -> Floats | None:
        if not self._drawable:
            return None
        with double_precision():
            run = jax.vmap(partial(self._forward, list(self.free), self._data, {}))
            try:
                draws = jax.jit(run)(_keys(count, rng))
            except NotImplementedError:  # an improper prior
                return None
        parts = [np.reshape(draws[name], (count, -1)) for name in self.free]
        return self.unconstrain(np.hstack(parts, dtype=np.float64))

    def simulate(
        self, values: Floats, names: Sequence[str], new: Values, rng: np.random.Generator
    ) -> Values:
        data = self._data | {
            validate.choice("each name in new", k, self._data): new[k] for k in new
        }
        if new:  # the old responses have the wrong number of rows, and are to be drawn anyway
            data |= {k: None for k in self._response_arguments() if k not in new}

        def run(row: Any, seed: Any) -> dict[str, Any]:
            return self._forward(names, data, self._named(row), seed)

        with double_precision():
            draws = jax.jit(jax.vmap(run))(values, _keys(len(values), rng))
        return {name: np.asarray(draws[name]) for name in names}

    def _response_arguments(self) -> list[str]:
        responses = self.observed.values()
        return [k for k, x in self._data.items() if any(np.array_equal(x, y) for y in responses)]

    def terms_at(self, point: Floats) -> dict[str, float]:
        with double_precision():
            return {name: float(term.sum()) for name, term in self._terms(point).items()}


class _WithJaxObservations(handlers.Messenger):
    """A support that depends on a parameter cannot be checked against a NumPy array under jit."""

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and isinstance(site["value"], np.ndarray):
            site["value"] = jnp.asarray(site["value"])


class _Redrawn(handlers.Messenger):
    """Draws the observed sites among `names`, with the shapes of their observations."""

    def __init__(self, model: Callable[..., object], names: Sequence[str]) -> None:
        super().__init__(model)
        self.names = names

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and site["is_observed"] and site["name"] in self.names:
            shape, law = jnp.shape(site["value"]), site["fn"]
            batch = jnp.broadcast_shapes(shape[: len(shape) - law.event_dim], law.batch_shape)
            site.update(fn=law.expand(batch), value=None, is_observed=False)


def _initial_value(site: dict[str, Any]) -> Any:
    """Near the prior's median, or else anywhere in range."""
    return init_to_median(site) if site["type"] == "sample" else None


def _check_site(name: str, site: dict[str, Any]) -> None:
    if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
        raise NotApplicableError(
            f"the site {name!r} is discrete and not observed. Sum it out of the NumPyro model, or "
            "give its observations in data."
        )
    if site["type"] == "sample" and name.endswith("_unobserved") and _is_masked(site["fn"]):
        raise NotApplicableError(
            f"obs_mask leaves the elements of {name!r} that are observed without any prior, so the "
            "posterior is improper. Use numpyro.handlers.mask, or drop the rows."
        )
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise NotApplicableError(f"the plate {name!r} subsamples, which makes the density random")


def _plates(site: dict[str, Any]) -> list[Any]:
    return [frame for frame in site["cond_indep_stack"] if frame.dim is not None]


def _is_masked(distribution: Any) -> bool:
    inner = getattr(distribution, "base_dist", None)
    return isinstance(distribution, MaskedDistribution) or (inner is not None and _is_masked(inner))


def _innermost(distribution: Any) -> Any:
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return distribution


def _joined(parts: Sequence[Any]) -> Any:
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, jnp.float64)) for part in parts])


def _keys(count: int, rng: np.random.Generator) -> Any:
    return jax.random.split(jax.random.key(int(rng.integers(1 << 63))), count)
