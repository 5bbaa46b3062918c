"""Forward draws from a PyMC model: of its prior, and of its responses given its parameters."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor.graph.replace import clone_replace

from psomh._typing import Floats, Values
from psomh.models.custom.imported.program import Site, spans
from psomh.models.custom.imported.pymc_graphs import interpreted
from psomh.posterior import lacks
from psomh.runtime import validate


class PyMCSimulator:
    """Each call builds a function with generators of its own, so threads and the user's model
    share no state with it.

    Args:
        data: A constant for each of the model's shared arrays.
    """

    def __init__(self, model: pm.Model, data: dict[Any, Any], free: Mapping[str, Site]) -> None:
        self._data, self._free = data, dict(free)
        self._variables, self._inputs = dict(model.named_vars), {v.name for v in model.data_vars}
        self._dims, self._lengths = dict(model.named_vars_to_dims), dict(model.dim_lengths)
        self._responses = {each: model.rvs_to_values[each] for each in model.observed_RVs}

    def draw_prior(self, outputs: list[Any], count: int, rng: np.random.Generator) -> Floats | None:
        """Functions of the free variables, end to end."""
        try:
            draws = _draws([], outputs, self._observations() | self._data, [()] * count, rng)
        except NotImplementedError:  # a flat prior, or one with only a density
            return None
        return np.hstack([np.reshape(each, (count, -1)) for each in draws], dtype=np.float64)

    def _observations(self, data: dict[Any, Any] | None = None) -> dict[Any, Any]:
        values = clone_replace(
            list(self._responses.values()), data or self._data, rebuild_strict=False
        )
        return dict(zip(self._responses, values, strict=True))

    def simulate(
        self, values: Floats, names: Sequence[str], new: Values, rng: np.random.Generator
    ) -> Values:
        if not names:
            lacks("an observed variable")
        outputs, data = [self._variables[name] for name in names], self._with_new(new)
        if outputs[0] not in self._responses:  # a deterministic sees the data, not replicates
            data |= self._observations(data)
        elif new:
            outputs = [self._resized(outputs[0], len(next(iter(new.values()))))]
        places = spans({name: site.size for name, site in self._free.items()})
        inputs, columns = {}, []
        for name, site in self._free.items():
            variable = self._variables[name]
            inputs[variable] = pt.tensor(dtype=variable.dtype, shape=site.shape)
            column = values[:, places[name]].reshape(len(values), *site.shape)
            columns.append(column.astype(variable.dtype))
        try:
            rows = zip(*columns, strict=True)
            draws = _draws(list(inputs.values()), outputs, data | inputs, rows, rng)
        except NotImplementedError:
            lacks("a simulator (a distribution of the response has no random method)")
        except (ValueError, IndexError, AssertionError) as error:
            if not new:
                raise
            raise ValueError(
                "new does not fit the model. Hold each predictor in a pm.Data, and give them all "
                "with equal numbers of rows. A response with gaps cannot take new rows. "
                f"PyTensor says: {str(error).splitlines()[0]}"
            ) from error
        return dict(zip(names, draws, strict=True))

    def _with_new(self, new: Values) -> dict[Any, Any]:
        data = dict(self._data)
        for name, array in new.items():
            variable = self._variables[validate.choice("each pm.Data in new", name, self._inputs)]
            if array.ndim != variable.ndim or (array.astype(variable.dtype) != array).any():
                raise ValueError(
                    f"new[{name!r}] must have {variable.ndim} axes and hold {variable.dtype} "
                    "without gaps, as the model's does"
                )
            data[variable] = pt.constant(array.astype(variable.dtype))
            for dim, length in zip(self._dims.get(name, ()), array.shape, strict=False):
                if self._lengths.get(dim) in data:
                    data[self._lengths[dim]] = pt.constant(length, dtype="int64")
        return data

    def _resized(self, response: Any, rows: int) -> Any:
        """With `rows` rows, since PyMC ties a response's size to that of its observations."""
        shape = interpreted([], [self._observations()[response].shape])()[0]
        batch = [rows, *shape[1:]][: len(shape) - response.owner.op.ndim_supp]
        return change_dist_size(response, tuple(map(int, batch)))


def _draws(
    inputs: list[Any], outputs: list[Any], known: dict[Any, Any], rows: Iterable[Sequence[Any]],
    rng: np.random.Generator,
) -> list[Any]:  # fmt: skip
    """An array for each output, with a draw for each of the `rows` of inputs."""
    graphs = replace_rng_nodes(clone_replace(outputs, known, rebuild_strict=False))
    function = interpreted(inputs, graphs)
    reseed_rngs(find_rng_nodes(graphs), int(rng.integers(1 << 63)))
    with np.errstate(all="ignore"):
        results = [[np.array(each) for each in function(*row)] for row in rows]
    return [np.stack(each) for each in zip(*results, strict=True)]
