"""What is read off a PyMC model's graph: its data, and whatever psomh cannot sample."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from scipy.optimize import minimize

from psomh._typing import Floats, Values
from psomh.runtime.errors import NotApplicableError

_MOST_DENSITIES, _NUDGE, _OUT_OF_RANGE = 3000, 0.05, 1e100
"""Of a rough climb by differences: its budget, a move from its start, and a cost that repels it."""
_BOUNDS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "bernoulli": lambda p: (0, 1),
    "categorical": lambda p: (0, p.shape[-1] - 1),
    "discrete_uniform": lambda lower, upper: (lower.min(), upper.max()),
    "binomial": lambda n, p: (0, n.max()),
    "beta_binomial": lambda n, alpha, beta: (0, n.max()),
}
"""The least and the greatest value of each discrete distribution that has both."""


def interpreted(inputs: Sequence[Any], outputs: Sequence[Any], **options: Any) -> Any:
    """A function that NumPy evaluates step by step, which is ready at once."""
    mode = Mode(linker="py", optimizer="fast_compile")
    return compile_graph(inputs, outputs, mode=mode, on_unused_input="ignore", **options)


def data_of(model: pm.Model) -> dict[Any, Any]:
    """A constant for the present value of each `pm.Data`, axis length and other shared array."""
    outputs = [*model.basic_RVs, *model.potentials, *model.deterministics, *model.data_vars]
    outputs += [model.rvs_to_values[each] for each in model.observed_RVs]
    shared = (each for each in graph_inputs(outputs) if isinstance(each, SharedVariable))
    return {
        each: pt.constant(each.get_value(), name=each.name, dtype=each.type.dtype)
        for each in shared
        if isinstance(each.type, pt.TensorType)
    }


def check_supported(model: object) -> None:
    """Refuse a model whose density is random, or is computed in single precision."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}")
    if not model.free_RVs:
        raise ValueError("the PyMC model has no free variables to sample")
    if single := [each.name for each in model.free_RVs if each.dtype in ("float32", "float16")]:
        raise ValueError(
            f"{single[0]} is in single precision. Build the model with pytensor.config.floatX = "
            "'float64'."
        )
    graphs = [model.logp(), *model.replace_rvs_by_values(model.deterministics)]
    if rvs_in_graph(graphs):
        raise NotApplicableError(
            "the model's density or a deterministic is random: it holds a Minibatch, a Simulator, "
            "or a random variable that the model does not name"
        )


def angle_centres(model: pm.Model, initial: Values) -> dict[Any, Floats]:
    """Where each circular variable's posterior peaks, so that its turn can be cut opposite that."""
    names = {v: getattr(model.rvs_to_transforms[v], "name", None) for v in model.free_RVs}
    if not (angles := [variable for variable, name in names.items() if name == "circular"]):
        return {}
    density, point = interpreted(model.value_vars, [model.logp()]), dict(initial)
    moving = [value.name for value in model.continuous_value_vars]
    ends = np.cumsum([point[name].size for name in moving])

    def cost(flat: Floats) -> float:
        for name, part in zip(moving, np.split(flat, ends[:-1]), strict=True):
            point[name] = part.reshape(point[name].shape)
        height = float(density(*(point[value.name] for value in model.value_vars))[0])
        return -height if np.isfinite(height) else _OUT_OF_RANGE

    # An angle's initial value may be a trough, where there is no slope.
    start = np.concatenate([point[name].ravel() for name in moving]) + _NUDGE
    with np.errstate(all="ignore"):
        cost(minimize(cost, start, method="L-BFGS-B", options={"maxfun": _MOST_DENSITIES}).x)
    return {variable: point[model.rvs_to_values[variable].name] for variable in angles}


def support_of(variable: Any, data: dict[Any, Any]) -> Floats:
    """The integers that a free, discrete variable may take."""
    operation = variable.owner.op
    if (bounds := _BOUNDS.get(getattr(operation, "name", ""))) is not None:
        ends = map(pt.as_tensor, bounds(*operation.dist_params(variable.owner)))
        function = interpreted([], clone_replace(list(ends), data, rebuild_strict=False))
        if not rvs_in_graph(function.maker.fgraph.outputs):
            low, high = function()
            return np.arange(low, high + 1, dtype=np.float64)
    raise NotApplicableError(
        f"the discrete variable {variable.name} needs a fixed, finite range, as a Bernoulli, "
        "Categorical, DiscreteUniform or Binomial has. Use one of those, or sum it out."
    )
