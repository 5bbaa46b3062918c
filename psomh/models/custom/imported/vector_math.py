"""A rewrite of PyTensor graphs, so that long arrays go through psomh's vector exp and log.

numba calls the C library for each element, which takes several times as long, and keeps the
arithmetic around the call from being vectorised.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from llvmlite import binding
from numba.extending import get_cython_function_address
from pytensor.graph import Apply, Constant, Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.elemwise import Elemwise
from scipy import special

_LEAST_SIZE = 48
"""On a shorter array, the extra pass and its allocation cost more than they save."""
_LIMITS: dict[Any, int] = {(ps.GE, ps.Sigmoid): 0, (ps.LE, ps.Sigmoid): 1, (ps.GE, ps.Exp): 0}
"""For a comparison of a function's result, the bound that it always meets."""
_DOUBLES = numba.types.CPointer(numba.float64)


def _loop(name: str, arrays: int) -> Any:
    """One of the loops of simd.pxd. It is linked by name, so that numba can cache its callers."""
    binding.add_symbol(f"psomh_simd_{name}", get_cython_function_address("psomh._core.simd", name))
    signature = numba.void(numba.intp, *[_DOUBLES] * arrays)
    return numba.types.ExternalFunction(f"psomh_simd_{name}", signature)


_EXP, _LOG, _LOG_GAMMA = _loop("exp", 2), _loop("log", 2), _loop("log_gamma", 4)


def _exp(x: Any, out: Any) -> None:
    _EXP(x.size, x.ctypes, out.ctypes)


def _log(x: Any, out: Any) -> None:
    _LOG(x.size, x.ctypes, out.ctypes)


def _log1p(x: Any, out: Any) -> None:
    for i in range(x.size):
        out[i] = 1 + x[i]
    _LOG(x.size, out.ctypes, out.ctypes)
    for i in range(x.size):  # put back what the addition rounded away
        total = 1 + x[i]
        out[i] += (x[i] - (total - 1)) / total if 0 < total < np.inf else 0.0


def _log_gamma(x: Any, out: Any) -> None:
    slope, bend = np.empty(x.size), np.empty(x.size)
    _LOG_GAMMA(x.size, x.ctypes, out.ctypes, slope.ctypes, bend.ctypes)
    for i in range(x.size):
        if not 1e-100 < x[i] < 1e100:  # the loop is for positive numbers, and multiplies them
            out[i] = math.lgamma(x[i])


_FUNCTIONS: dict[str, tuple[Any, Callable[..., Any], Callable[..., None]]] = {
    "exp": (ps.Exp, np.exp, _exp),
    "log": (ps.Log, np.log, _log),
    "log1p": (ps.Log1p, np.log1p, _log1p),
    "gammaln": (ps.GammaLn, special.gammaln, _log_gamma),
}
"""PyTensor's scalar operation, NumPy's version, and what fills a contiguous `out` from `x`."""
_NAMES = {operation: name for name, (operation, *_) in _FUNCTIONS.items()}


class VectorMath(Op):
    """One of `_FUNCTIONS` on each element of an array."""

    __props__ = ("function",)

    def __init__(self, function: str) -> None:
        self.function = function

    def make_node(self, x: Any) -> Any:  # type: ignore[override]
        return Apply(self, [x], [x.type()])

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = _FUNCTIONS[self.function][1](inputs[0])


@register_funcify_default_op_cache_key(VectorMath)
def _compiled(operation: VectorMath, node: Any, **options: Any) -> tuple[Any, int]:
    """The function, and a number to raise whenever these loops change, for PyTensor's cache."""
    fill = numba.njit(_FUNCTIONS[operation.function][2], error_model="numpy", fastmath=False)

    def vector_math(x: Any) -> Any:
        out = np.empty(x.shape)
        fill(np.ascontiguousarray(x).reshape(-1), out.reshape(-1))
        return out

    return numba_njit(vector_math), 2


def is_long(x: Any) -> bool:
    """Whether it is an array of doubles, and is not known to be short."""
    size = math.prod(_LEAST_SIZE if length is None else length for length in x.type.shape)
    return x.dtype == "float64" and size >= _LEAST_SIZE


def _operation(variable: Any) -> type | None:
    """The kind of elementwise operation that made it, if any."""
    is_elementwise = variable.owner is not None and isinstance(variable.owner.op, Elemwise)
    return type(variable.owner.op.scalar_op) if is_elementwise else None


@node_rewriter([Elemwise])
def to_vector_math(graph: Any, node: Any) -> list[Any] | None:
    operation, x = type(node.op.scalar_op), node.inputs[0]
    if not is_long(x):
        return None
    if operation in _NAMES:
        return [VectorMath(_NAMES[operation])(x)]
    if operation not in (ps.Softplus, ps.Sigmoid):
        return None
    # A logistic likelihood takes both functions of both signs, which can all share one exp.
    decay: Any = VectorMath("exp")(-abs(x.owner.inputs[0] if _operation(x) is ps.Neg else x))
    if operation is ps.Sigmoid:
        return [pt.switch(x > 0, 1, decay) / (1 + decay)]
    return [pt.switch(x > 0, x, 0) + VectorMath("log1p")(decay)]


@node_rewriter([Elemwise])
def without_sure_checks(graph: Any, node: Any) -> list[Any] | None:
    """PyMC checks that each chance is from 0 to 1, which costs as much as the likelihood does."""
    if (limit := _LIMITS.get((type(node.op.scalar_op), _operation(node.inputs[0])))) is None:
        return None
    bound, shape = node.inputs[1], node.outputs[0].type.shape
    if isinstance(bound, Constant) and (bound.data == limit).all() and None not in shape:
        return [pt.constant(np.ones(shape, dtype=bool))]
    return None
