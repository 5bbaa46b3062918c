"""A PyMC model as a `Program`. Its data are copied, so later changes to it have no effect."""

import math
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from psomh._core.callables import JointTarget, as_target
from psomh._typing import Floats, Values
from psomh.models.custom.imported.numba_graph import CompiledGraph, WeightedGraph
from psomh.models.custom.imported.program import Program, Site, spans
from psomh.models.custom.imported.pymc_graphs import (
    angle_centres,
    check_supported,
    data_of,
    interpreted,
    support_of,
)
from psomh.models.custom.imported.pymc_simulator import PyMCSimulator
from psomh.models.custom.user_functions import DensityTerm
from psomh.runtime.forks import cached_property


class PyMCProgram(Program):
    """What every fit needs is compiled at once, and the rest when it is first asked for.

    The graphs are functions of `_pieces`, which are the free variables' coordinates.
    """

    language = "PyMC"

    def __init__(self, model: pm.Model) -> None:
        check_supported(model)
        self._data = data_of(model)
        free, observed = list(model.free_RVs), list(model.observed_RVs)
        initial = model.initial_point(random_seed=0)
        centres = angle_centres(model, initial)
        self._pieces, frozen, jacobian, guesses = [], dict(self._data), [], []
        for variable in free:
            value = model.rvs_to_values[variable]
            guess = initial[value.name]
            self._pieces.append(piece := pt.tensor(dtype=value.dtype, shape=guess.shape))
            frozen[value] = piece
            if variable in centres:  # its density repeats for ever, so keep to one turn
                frozen[value], guess = centres[variable] + np.pi * pt.tanh(piece), 0 * guess
                jacobian.append((math.log(np.pi) - 2 * pt.log(pt.cosh(piece))).sum())
            guesses.append(np.ravel(guess))
        self.first_guess = np.concatenate(guesses, dtype=np.float64)

        def graphs(variables: Sequence[Any], jacobian: bool = True) -> dict[str, Any]:
            terms = model.logp(list(variables), jacobian, sum=False) if variables else []
            found = _substituted(terms, frozen)
            return {each.name: term for each, term in zip(variables, found, strict=True)}

        self._priors, self._rows = graphs(free), graphs(observed)
        self._potentials, self._bare_priors = graphs(model.potentials), graphs(free, False)
        self._log_prior = _total([*self._priors.values(), *jacobian])
        self.flat_priors = [v.name for v in free if isinstance(v.owner.op, FlatRV | HalfFlatRV)]
        self.unnormalised = [v.name for v in free if "lkj" in type(v.owner.op).__name__.lower()]
        self.has_potentials = bool(self._potentials)
        shown = [*free, *model.deterministics]
        self._values = _substituted(model.replace_rvs_by_values(shown), frozen)
        responses = _substituted([model.rvs_to_values[each] for each in observed], frozen)
        self._describe(model, shown, responses)
        self._simulator = PyMCSimulator(model, self._data, self.free)
        self._free_variables = free
        self._coordinates = [
            _coordinate(v, model.rvs_to_transforms[v], centres.get(v)) for v in free
        ]
        self._known = self._data | {each: self.observed[each.name] for each in observed}
        joint = self._log_prior + _total([*self._rows.values(), *self._potentials.values()])
        self.density = self._term(joint)
        self._constrain = self._compiled(pt.zeros(()), self._values, _sizes(self._sites))

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (cloudpickle.dumps(vars(self)),)

    def _describe(self, model: pm.Model, shown: list[Any], responses: list[Any]) -> None:
        """Find every shape by one evaluation, which also raises any error that the model has."""
        shapes = [each.shape for each in [*self._values, *self._rows.values()]]
        found = self._evaluated([*shapes, *responses], self.first_guess)
        counts = [math.prod(piece.type.shape) for piece in self._pieces]
        self._sites = {}
        for k, variable in enumerate(shown):
            whole, free = self._values[k].dtype.startswith(("int", "uint", "bool")), k < len(counts)
            self._sites[variable.name] = Site(
                tuple(map(int, found[k])), counts[k] if free else 0,
                model.named_vars_to_dims.get(variable.name, ()), whole,
                support_of(variable, self._data) if whole and free else np.empty(0),
            )  # fmt: skip
        self.free = {each.name: self._sites[each.name] for each in model.free_RVs}
        self.deterministics = {n: site for n, site in self._sites.items() if n not in self.free}
        sizes = [int(np.prod(shape)) for shape in found[len(shown) : len(shapes)]]
        self.row_counts = dict(zip(self._rows, sizes, strict=True))
        self.observed = dict(zip(self._rows, map(np.array, found[len(shapes) :]), strict=True))
        self.labels = {dim: list(map(str, each or ())) for dim, each in model.coords.items()}

    def _of_point(self, outputs: Sequence[Any]) -> tuple[Any, list[Any]]:
        """A flat vector, and `outputs` as functions of it."""
        flat, parts = _split([p.dtype for p in self._pieces], [p.type for p in self._pieces])
        return flat, _substituted(outputs, dict(zip(self._pieces, parts, strict=True)))

    def _evaluated(self, outputs: Sequence[Any], point: Floats) -> list[Any]:
        flat, graphs = self._of_point(outputs)
        with np.errstate(all="ignore"):
            return interpreted([flat], graphs)(point)

    def _compiled(
        self, value: Any, vector: Sequence[Any] | None = None, width: int = 0, weights: Any = None
    ) -> CompiledGraph:
        flat, graphs = self._of_point(
            [value] if vector is None else [value, _joined(vector, width)]
        )
        return CompiledGraph(flat, graphs[0], None if vector is None else graphs[1], weights)

    def _with_gradient(self, value: Any, weights: Any = None) -> CompiledGraph | None:
        """None if a variable is discrete, or an operation has no gradient."""
        if any(site.whole for site in self.free.values()):
            return None
        value = rewrite_pregrad(value)
        try:
            slopes: Any = pytensor.grad(value, self._pieces, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return None
        return self._compiled(value, slopes, len(self.first_guess), weights)

    def _term(self, value: Any) -> DensityTerm:
        dim, alone = len(self.first_guess), self._compiled(value)
        target = as_target(alone, dim)
        if (joint := self._with_gradient(value)) is None:
            return DensityTerm(target, False, alone.cost)
        return DensityTerm(JointTarget(joint, dim, target), True, alone.cost, joint.cost)

    @cached_property
    def _prior(self) -> DensityTerm:
        return self._term(self._log_prior)

    def prior(self) -> DensityTerm:
        return self._prior

    @cached_property
    def _weighted(self) -> tuple[CompiledGraph, bool]:
        """The weighted likelihood, and whether its vector is a gradient."""
        count = sum(self.row_counts.values()) + 1
        weights = pt.tensor(dtype="float64", shape=(count,))
        terms = _joined([*self._rows.values(), _total(self._potentials.values())], count)
        value = pt.switch(pt.eq(weights, 0), 0, weights * terms).sum()
        if (joint := self._with_gradient(value, weights)) is not None:
            return joint, True
        dim = len(self.first_guess)
        return self._compiled(value, [pt.zeros(dim)], dim, weights), False

    def likelihood(self, weights: Floats) -> DensityTerm:
        graph, has_gradient = self._weighted
        target = JointTarget(WeightedGraph(graph, weights), len(self.first_guess))
        return DensityTerm(target, has_gradient)

    def constrain(self, points: Floats) -> Floats:
        return self._constrain.vectors(points)

    @cached_property
    def _unconstrain(self) -> CompiledGraph:
        flat, given = _split([each.dtype for each in self._free_variables], self.free.values())
        known = self._known | dict(zip(self._free_variables, given, strict=True))
        point = _joined(_substituted(self._coordinates, known), len(self.first_guess))
        return CompiledGraph(flat, pt.zeros(()), point)

    def unconstrain(self, values: Floats) -> Floats:
        return self._unconstrain.vectors(values)

    @cached_property
    def _pointwise(self) -> CompiledGraph:
        return self._compiled(pt.zeros(()), [*self._rows.values()], sum(self.row_counts.values()))

    def pointwise(self, points: Floats) -> Floats:
        return self._pointwise.vectors(points)

    @cached_property
    def _bare_prior(self) -> CompiledGraph:
        return self._compiled(_total(self._bare_priors.values()))

    def log_prior(self, points: Floats) -> Floats:
        return as_target(self._bare_prior, points.shape[1]).log_density(points)

    def draw_prior(self, count: int, rng: np.random.Generator) -> Floats | None:
        return self._simulator.draw_prior(self._coordinates, count, rng)

    def simulate(
        self, values: Floats, names: Sequence[str], new: Values, rng: np.random.Generator
    ) -> Values:
        return self._simulator.simulate(values, names, new, rng)

    def terms_at(self, point: Floats) -> dict[str, float]:
        found = {}
        for name, term in (self._priors | self._rows | self._potentials).items():
            try:
                found[name] = float(self._evaluated([term.sum()], point)[0])
            except (ParameterValueError, ArithmeticError, np.linalg.LinAlgError):
                found[name] = math.nan
        return found


def _from_bytes(state: bytes) -> PyMCProgram:
    program = PyMCProgram.__new__(PyMCProgram)
    vars(program).update(cloudpickle.loads(state))
    return program


def _coordinate(variable: Any, transform: Any, centre: Floats | None) -> Any:
    """As a function of the free variables, on others of which its bounds may depend."""
    if centre is not None:
        return pt.arctanh(pt.arctan2(pt.sin(variable - centre), pt.cos(variable - centre)) / np.pi)
    return variable if transform is None else transform.forward(variable, *variable.owner.inputs)


def _sizes(sites: dict[str, Site]) -> int:
    return sum(site.size for site in sites.values())


def _substituted(graphs: Sequence[Any], replacements: dict[Any, Any]) -> list[Any]:
    """Copies of the graphs, which learn the static shapes of their new inputs."""
    known = {old: pt.as_tensor(new) if isinstance(new, np.ndarray) else new
             for old, new in replacements.items()}  # fmt: skip
    return clone_replace(list(graphs), known, rebuild_strict=False) if graphs else []


def _total(terms: Any) -> Any:
    return sum((term.sum() for term in terms), pt.zeros((), dtype="float64"))


def _joined(parts: Sequence[Any], width: int) -> Any:
    vectors = [pt.cast(part, "float64").ravel() for part in parts]
    return pt.specify_shape(pt.concatenate(vectors), width)


def _split(dtypes: Sequence[str], likes: Any) -> tuple[Any, list[Any]]:
    """A flat vector, and its consecutive parts with these types and the shapes of `likes`."""
    shapes = [like.shape for like in likes]
    places = spans({str(k): math.prod(shape) for k, shape in enumerate(shapes)}).values()
    flat = pt.tensor(dtype="float64", shape=(sum(map(math.prod, shapes)),))
    parts = zip(places, shapes, dtypes, strict=True)
    return flat, [pt.cast(flat[place].reshape(shape), dtype) for place, shape, dtype in parts]
