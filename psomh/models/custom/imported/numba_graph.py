"""PyTensor graphs of one flat vector, compiled by numba into functions that need no GIL."""

import ctypes
from collections.abc import Callable
from typing import Any

import cloudpickle
import numba
import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import get_mode
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from scipy import LowLevelCallable

from psomh._core.callables import fill_rows
from psomh._typing import Floats
from psomh.models.custom.imported.array_loops import (
    ShortLoopsInPlace,
    to_design_product,
    to_vector_sum,
)
from psomh.models.custom.imported.graph_cost import graph_cost
from psomh.models.custom.imported.vector_math import to_vector_math, without_sure_checks
from psomh.runtime.errors import ignoring_warnings_of

_DOUBLES = numba.types.CPointer(numba.float64)
_VALUE = numba.float64(numba.intc, _DOUBLES)
_VALUE_AND_VECTOR = numba.float64(numba.intc, _DOUBLES, _DOUBLES, numba.types.voidptr)
_QUIET_NUMBA = ignoring_warnings_of("pytensor")
_BEFORE_SPECIALISING, _BEFORE_FUSION, _IN_PLACE = 1.9, 48.9, 50.5
"""Places among PyTensor's rewrites, which fold constants up to 2 and fuse loops at 49."""


def _mode() -> Any:
    """PyTensor's mode for numba, with psomh's rewrites."""
    return (
        get_mode("NUMBA")
        .excluding("inplace_elemwise")
        .register(
            (in2out(without_sure_checks, to_design_product), _BEFORE_SPECIALISING),
            (in2out(to_vector_math, to_vector_sum), _BEFORE_FUSION),
            (MergeOptimizer(), _BEFORE_FUSION + 0.01),
            (ShortLoopsInPlace(), _IN_PLACE),
        )
    )


class CompiledGraph:
    """`double f(int n, double *x)`, which returns `value`, or NaN if the graph raises an error.

    With a `vector` it is `double f(int n, double *x, double *out, void *weights)`, and also fills
    `out` with that. `x` and `weights` are the graph's inputs, and their lengths are static.

    Attributes:
        ctypes: The function, under the name that a numba cfunc gives it.
        cost: Nanoseconds for a call, roughly.
    """

    def __init__(self, x: Any, value: Any, vector: Any = None, weights: Any = None) -> None:
        self._graph = x, value, vector, weights
        inputs = [x, pt.dvector() if weights is None else weights]
        outputs = [pt.cast(each, "float64") for each in (value, vector) if each is not None]
        with _QUIET_NUMBA.held():
            function = compile_graph(inputs, outputs, mode=_mode(), on_unused_input="ignore")
            self._size, self._rows = x.type.shape[0], inputs[1].type.shape[0] or 0
            self._width = None if vector is None else vector.type.shape[0]
            self._cfunc = self._wrapped(function.vm.jit_fn)
        self.ctypes, self.cost = self._cfunc.ctypes, graph_cost(function.maker.fgraph)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (cloudpickle.dumps(self._graph),)

    def _wrapped(self, function: Callable[..., Any]) -> Any:
        size, rows, width = self._size, self._rows, self._width

        def value(n: int, x: Any) -> float:
            try:
                return function(numba.carray(x, size), numba.carray(x, 0))[0].item()
            except Exception:
                return np.nan

        def value_and_vector(n: int, x: Any, out: Any, weights: Any) -> float:
            try:
                result = function(numba.carray(x, size), numba.carray(weights, rows, np.float64))
                for j in range(width):  # type: ignore[arg-type]
                    out[j] = result[1][j]
                return result[0].item()
            except Exception:
                return np.nan

        if width is None:
            return numba.cfunc(_VALUE)(value)
        return numba.cfunc(_VALUE_AND_VECTOR)(value_and_vector)

    def vectors(self, rows: Floats) -> Floats:
        """The vector at each row of inputs; NaN where the graph raises an error."""
        assert self._width is not None and rows.shape[1:] == (self._size,)
        out = np.full((len(rows), self._width), np.nan)
        fill_rows(self, np.ascontiguousarray(rows, dtype=np.float64), out)
        return out


def _from_bytes(graph: bytes) -> CompiledGraph:
    return CompiledGraph(*cloudpickle.loads(graph))


class WeightedGraph:
    """A `CompiledGraph` with its weights filled in."""

    def __init__(self, graph: CompiledGraph, weights: Floats) -> None:
        self._graph, self._weights = graph, np.array(weights, dtype=np.float64)
        self.ctypes = LowLevelCallable(graph.ctypes, self._weights.ctypes.data_as(ctypes.c_void_p))

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightedGraph, (self._graph, self._weights)
