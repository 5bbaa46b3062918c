"""Chooses how the precision of a mixed model's effects is factorised."""

from itertools import combinations

import numpy as np

from psomh._core.glmm.pattern import Pattern, fill_in
from psomh._typing import Ints
from psomh.models.glmm.blocks import Block
from psomh.models.glmm.layout import Layout

_SMALL = 32
"""Terms with at most this many effects, other than the largest, always join the dense border."""
_ALWAYS_AFFORDABLE = 3e5
"""Nanoseconds, as in `Pattern.cost`."""


def dense_pattern(latent: int) -> Pattern:
    """A full matrix, in the order of the coordinates."""
    return Pattern(np.arange(latent), np.zeros(1, np.intc), np.zeros(0, np.intc), [], True)


def choose_pattern(layout: Layout, indices: Ints, budget: float) -> Pattern:
    """The cheapest exact factorisation, or an inexact one if that costs over `budget` ns.

    `indices` are the design's slots. The largest term is eliminated first. The next largest may
    follow it in the sparse part, which pays when they are nested or seldom meet.
    """
    if not layout.grouped:
        return dense_pattern(layout.latent)
    by_size = sorted(layout.grouped, key=lambda block: -block.size)
    large = by_size[:1] + [block for block in by_size[1:] if block.size > _SMALL]
    budget = max(budget, _ALWAYS_AFFORDABLE)
    inexact = _block_diagonal(layout, large)
    if inexact.exact:
        return inexact
    best = None
    for count in range(len(large), 0, -1):
        pattern = _exact(layout, large[:count], indices, budget + inexact.cost)
        if pattern is not None and (best is None or pattern.cost < best.cost):
            best = pattern
    return best or inexact


def pattern_without_rows(layout: Layout, budget: float) -> Pattern:
    """The same, when it is not known which levels meet: only the largest term can be sparse."""
    by_size = sorted(layout.grouped, key=lambda block: -block.size)
    plain = [block for block in by_size if block.term.precision is None]
    exact = _block_diagonal(layout, plain[:1]) if plain else dense_pattern(layout.latent)
    large = by_size[:1] + [block for block in by_size[1:] if block.size > _SMALL]
    affordable = exact.cost <= max(budget, _ALWAYS_AFFORDABLE) or not large
    return exact if affordable else _block_diagonal(layout, large)


def _order(layout: Layout, sparse: Ints) -> Ints:
    border = np.ones(layout.latent, dtype=bool)
    border[sparse] = False
    return np.concatenate([sparse, np.flatnonzero(border)])


def _rows(pairs: list[tuple[Ints, Ints]], order: Ints, size: int) -> tuple[Ints, Ints]:
    """Compressed rows of the pairs of coordinates that lie within the first `size` of `order`."""
    position, keys = np.argsort(order), [np.zeros(0, np.intp)]
    for first, second in pairs:
        row = np.maximum(position[first], position[second])
        column = np.minimum(position[first], position[second])
        keys.append(np.unique((row * size + column)[(column < row) & (row < size)]))
    row, column = np.divmod(np.unique(np.concatenate(keys)), size)
    return np.searchsorted(row, np.arange(size + 1)).astype(np.intc), column.astype(np.intc)


def _exact(layout: Layout, sparse: list[Block], indices: Ints, budget: float) -> Pattern | None:
    size = sum(block.size for block in sparse)
    if size * (layout.latent - size) + (layout.latent - size) ** 2 > budget:
        return None
    structured_last = sorted(sparse, key=lambda block: block.term.precision is not None)
    order = _order(layout, np.concatenate([b.elimination_order() for b in structured_last]))
    slots = [slot for slot in indices if any(b.x.start <= slot[0] < b.x.stop for b in sparse)]
    pairs = [(b.x.start + i, b.x.start + j) for b in sparse for i, j, _ in b.entries()]
    filled = fill_in(*_rows([*pairs, *combinations(slots, 2)], order, size), budget)
    if filled is None:
        return None
    pattern = Pattern(order, *filled, np.ones(size), True)
    return pattern if pattern.cost <= budget else None


def _block_diagonal(layout: Layout, large: list[Block]) -> Pattern:
    """Keeps what joins the effects of one level, and joins only the largest term to the border.

    What remains are principal blocks of a positive definite matrix, so it stays one.
    """
    pairs = []
    for block in large:
        columns = len(block.term.names)
        first = np.arange(block.x.start, block.x.stop, columns)
        pairs += [(first + i, first + j) for i, j in combinations(range(columns), 2)]
    sparse = np.concatenate([np.arange(block.x.start, block.x.stop) for block in large])
    order, lead = _order(layout, sparse), large[0]
    unstructured = lead.term.precision is None
    coupled = np.arange(len(sparse)) < lead.size * unstructured
    return Pattern(
        order, *_rows(pairs, order, len(sparse)), coupled, unstructured and len(large) == 1
    )
