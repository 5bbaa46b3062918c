"""The time that a compiled PyTensor graph takes, from its operations and never from a clock."""

import math
from typing import Any

_NODE, _ELEMENT, _ARITHMETIC, _TRANSCENDENTAL, _PRODUCT = 250.0, 0.6, 0.2, 15.0, 0.3
"""Nanoseconds to allocate an array, to pass over one element, for a quick and for a slow scalar
operation, and for a multiplication and addition in BLAS."""
_VECTOR_MATH = 3.0
"""The same for each element of a slow operation that vector_math.py has taken over."""
_QUICK = {"add", "sub", "mul", "neg", "sqr", "switch", "abs", "cast", "identity", "truediv", "and"}
_QUICK |= {"or", "ge", "gt", "le", "lt", "eq", "neq", "reciprocal", "sign", "second", "maximum"}
_VIEWS = {"DimShuffle", "Subtensor", "Reshape", "SpecifyShape", "Shape_i", "ScalarFromTensor"}
_USUAL_LENGTH, _USUAL_STEP = 100, 300.0
"""The guesses for an axis whose length the graph does not state, and for one step of a loop."""


def graph_cost(graph: Any) -> float:
    """Nanoseconds, to within a factor of about three."""
    return sum(map(_node_cost, graph.apply_nodes))


def _size(variable: Any) -> int:
    shape = getattr(variable.type, "shape", ())
    return math.prod(_USUAL_LENGTH if length is None else length for length in shape)


def _node_cost(node: Any) -> float:
    kind = type(getattr(node.op, "core_op", node.op)).__name__
    if kind in _VIEWS:
        return 0.0
    size = max(map(_size, [*node.inputs, *node.outputs]))
    if kind == "VectorMath":
        return _NODE + _VECTOR_MATH * size
    if kind == "Scan":
        return _USUAL_STEP * max(each.type.shape[0] or _USUAL_LENGTH for each in node.outputs)
    if "linalg" in type(getattr(node.op, "core_op", node.op)).__module__:
        side = math.sqrt(size) if _size(node.outputs[0]) == size else 1
        return _NODE + size * (_ELEMENT + _PRODUCT * side)
    if "Dot" in kind or kind == "DesignProduct" or kind.startswith("Gem"):
        return _NODE + _PRODUCT * math.sqrt(math.prod(map(_size, [*node.inputs, *node.outputs])))
    if (scalar := getattr(node.op, "scalar_op", None)) is None:
        return _NODE + _ELEMENT * size
    steps = [n.op for n in scalar.fgraph.apply_nodes] if hasattr(scalar, "fgraph") else [scalar]
    quick = sum(type(step).__name__.lower() in _QUICK for step in steps)
    return _NODE + size * (_ELEMENT + _ARITHMETIC * quick + _TRANSCENDENTAL * (len(steps) - quick))
