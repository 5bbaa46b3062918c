"""Gauss-Hermite rules for expectations under a standard normal: nodes by rows, and weights."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from psomh._typing import Floats


@cache
def line_rule(size: int) -> tuple[Floats, Floats]:
    """In one dimension; exact to degree 2 size - 1."""
    nodes, weights = hermegauss(size)
    return nodes, weights / weights.sum()


def product_rule(sizes: Sequence[int]) -> tuple[Floats, Floats]:
    """Every combination of a node from each axis."""
    nodes, weights = np.empty((1, 0)), np.ones(1)
    for size in sizes:
        line, shares = line_rule(size)
        nodes = np.column_stack([np.repeat(nodes, size, axis=0), np.tile(line, len(nodes))])
        weights = np.outer(weights, shares).ravel()
    return nodes, weights


def sparse_size(dim: int, level: int) -> float:
    """The nodes of `sparse_rule`, before those that coincide are merged."""
    counts = np.ones(1)
    for _ in range(dim):
        counts = np.convolve(counts, 2.0 * np.arange(level + 1) + 1)[: level + 1]
    return float(counts[max(0, level - dim + 1) :].sum())


def sparse_rule(dim: int, level: int) -> tuple[Floats, Floats]:
    """Smolyak's sum of products of rules of 2 i + 1 nodes; exact to total degree 2 level + 1."""
    all_nodes, all_weights = [], []
    for total in range(max(0, level - dim + 1), level + 1):
        coefficient = (-1) ** (level - total) * math.comb(dim - 1, level - total)
        for raised in map(Counter, combinations_with_replacement(range(dim), total)):
            part, weights = product_rule([2 * i + 1 for i in raised.values()])
            all_nodes.append(np.zeros((len(part), dim)))
            all_nodes[-1][:, list(raised)] = part
            all_weights.append(coefficient * weights)
    nodes, places = np.unique(np.vstack(all_nodes), axis=0, return_inverse=True)
    return nodes, np.bincount(places.ravel(), np.concatenate(all_weights)).astype(np.float64)
