"""Rewrites of PyTensor graphs, for the sums and design matrices on which numba's code is slow."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.rewriting.elemwise import InplaceElemwiseOptimizer

from psomh.models.custom.imported.vector_math import is_long


class DesignProduct(Op):
    """`wide @ vector`, or `vector @ wide` if `flipped`.

    BLAS is several times quicker when a matrix's longer axis is the contiguous one.
    """

    __props__ = ("flipped",)

    def __init__(self, flipped: bool) -> None:
        self.flipped = flipped

    def make_node(self, wide: Any, vector: Any) -> Any:  # type: ignore[override]
        length = wide.type.shape[self.flipped]
        return Apply(self, [wide, vector], [pt.tensor(dtype="float64", shape=(length,))])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[1] @ inputs[0] if self.flipped else inputs[0] @ inputs[1]


@register_funcify_default_op_cache_key(DesignProduct)
def _compiled_product(operation: DesignProduct, node: Any, **options: Any) -> Any:
    def product(wide: Any, vector: Any) -> Any:
        return np.dot(wide, np.ascontiguousarray(vector))

    def flipped_product(wide: Any, vector: Any) -> Any:
        return np.dot(np.ascontiguousarray(vector), wide)

    return numba_njit(flipped_product if operation.flipped else product)


@node_rewriter([Dot])
def to_design_product(graph: Any, node: Any) -> list[Any] | None:
    left, right = node.inputs
    if not (left.ndim == right.ndim == 2 and left.dtype == right.dtype == "float64"):
        return None
    if isinstance(left, Constant) and right.type.shape[1] == 1:
        matrix, vector, axis = left.data, right.squeeze(1), 1
    elif isinstance(right, Constant) and left.type.shape[0] == 1:
        matrix, vector, axis = right.data.T, left.squeeze(0), 0
    else:
        return None
    tall = matrix.shape[0] > matrix.shape[1]
    wide = pt.constant(np.ascontiguousarray(matrix.T if tall else matrix))
    return [pt.expand_dims(DesignProduct(tall)(wide, vector), axis)]


class VectorSum(Op):
    """The sum of all elements, in whatever order vectorises."""

    __props__ = ()

    def make_node(self, x: Any) -> Any:  # type: ignore[override]
        return Apply(self, [x], [pt.dscalar()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.asarray(inputs[0].sum())


@numba.njit(fastmath={"reassoc"})
def _sum(x: Any) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i]
    return total


@register_funcify_default_op_cache_key(VectorSum)
def _compiled_sum(operation: VectorSum, node: Any, **options: Any) -> Any:
    def vector_sum(x: Any) -> Any:
        return np.array(_sum(np.ascontiguousarray(x).reshape(-1)))

    return numba_njit(vector_sum)


@node_rewriter([Sum])
def to_vector_sum(graph: Any, node: Any) -> list[Any] | None:
    whole = node.outputs[0].ndim == 0 and node.outputs[0].dtype == "float64"
    return [VectorSum()(node.inputs[0])] if whole and is_long(node.inputs[0]) else None


class ShortLoopsInPlace(InplaceElemwiseOptimizer):
    """To write over an input saves an allocation, but keeps a long loop from being vectorised."""

    def filter_candidate_pairs(self, graph: Any, node: Any, protected: Any) -> Any:
        if any(map(is_long, node.inputs)):
            return []
        return super().filter_candidate_pairs(graph, node, protected)
