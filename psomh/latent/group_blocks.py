"""Lays a tree's groups and their rows out in the order in which they are quickest to sum out."""

from typing import NamedTuple

import numpy as np

from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._typing import Floats, Ints
from psomh.latent.effect_tree import EffectTree

_BLOCK_ROWS = 480
"""A block is then about two tiles, and what it reads at every node stays in the nearest caches."""
_REGISTER, _LEAST_UNITS = 8, 32
"""A loop over a block's innermost units should fill several of the widest registers."""


class CentralQuadratics(NamedTuple):
    """Each row's quadratic near `point`, in the order of the blocks."""

    point: Floats
    no_effects: Floats
    """(predictor, row): the shifts at `point` if the tree's effects are set to zero."""
    shift: Floats
    """The shifts at `point`, where the `score` is taken."""
    score: Floats
    curvature: Floats


class GroupBlocks:
    """Blocks of whole groups. Within one, the innermost units with the most rows come first.

    A block's rows form slabs: every unit's first row, then every unit's second, and so on. So
    place u of any slab belongs to unit u, and no loop over rows needs an index.
    """

    def __init__(self, tree: EffectTree, likelihood: RowLikelihood) -> None:
        self.tree, depth = tree, len(tree.layers)
        blocks = _blocks_of_units(tree)
        count = int(blocks[-1].max()) + 1
        orders = [_order_of_units(tree, at, block) for at, block in enumerate(blocks)]
        firsts = [_starts(block, count) for block in blocks]
        places = [np.argsort(o) - f[b] for o, f, b in zip(orders, firsts, blocks, strict=True)]
        self.coordinates = np.zeros((depth, tree.layers[0].units + 1), np.intp)
        """(layer, unit): where its effect is in a point."""
        self.ancestors = np.zeros((depth, *self.coordinates.shape), np.intc)
        """(layer, later layer, unit), counted from the start of the block."""
        for at, (layer, order) in enumerate(zip(tree.layers, orders, strict=True)):
            self.coordinates[at, : layer.units] = layer.first + order * layer.columns
            for outer in range(at + 1, depth):
                ancestors = tree.ancestors[at, outer, order]
                self.ancestors[at, outer, : layer.units] = places[outer][ancestors]
        unit = tree.unit_of_row[0]
        block, rank = blocks[0][unit], _ranks(unit)
        rows = np.lexsort((places[0][unit], rank, block))
        slab_starts = np.flatnonzero(places[0][unit[rows]] == 0)
        self.slabs = np.diff(slab_starts, append=len(rows)).astype(np.intc)
        """Their lengths."""
        row_starts = _starts(block, count)
        self.starts = np.column_stack([row_starts, slab_starts.searchsorted(row_starts), *firsts])
        """Each block's first row, slab and unit of each layer, and then the ends of the last."""
        self.rows, self.multipliers = likelihood.take(rows), tree.multipliers.take(rows, axis=1)
        self.shared_design = _shared_part(self.rows.design, tree)

    def quadratics(self, point: Floats) -> CentralQuadratics:
        """With the stand-in for any curvature that can be negative."""
        shift, bare = self.rows.shifts(point), np.zeros_like(point)
        bare[self.tree.shared] = point[self.tree.shared]
        parameters = point[len(point) - self.rows.parameter_count :]
        whole = np.ones((1, len(shift)))
        _, score, curvature = self.rows.family.averaged(parameters, shift, whole, np.ones(1), True)
        return CentralQuadratics(point, self.rows.shifts(bare), shift, score, curvature)


def _blocks_of_units(tree: EffectTree) -> list[Ints]:
    """For each layer, the block of each unit. Groups of like sizes go together."""
    groups = np.arange(tree.layers[-1].units)
    tops = [tree.ancestors[at, -1, : layer.units] for at, layer in enumerate(tree.layers[:-1])]
    tops.append(groups)
    sizes = np.bincount(tree.unit_of_row[-1], minlength=len(groups))
    order = np.argsort(-sizes, kind="stable")
    rows, units = sizes[order].cumsum(), np.bincount(tops[0], minlength=len(groups))[order].cumsum()
    step = _REGISTER if tree.layers[0].units == len(groups) else 1
    block, rows_done, units_done = np.zeros_like(groups), 0, 0
    while True:
        by_rows = int(rows.searchsorted(rows_done + _BLOCK_ROWS))
        end = (max(by_rows, int(units.searchsorted(units_done + _LEAST_UNITS))) // step + 1) * step
        if end >= len(groups) or rows[-1] - rows[end - 1] < _BLOCK_ROWS // 4:
            break
        block[end], rows_done, units_done = 1, rows[end - 1], units[end - 1]
    block[order] = block.cumsum()
    return [block[top] for top in tops]


def _order_of_units(tree: EffectTree, at: int, block: Ints) -> Ints:
    """By block and falling size. Neighbours then differ in their parent, whose sum each adds to."""
    layer = tree.layers[at]
    keys = [-np.bincount(tree.unit_of_row[at], minlength=layer.units), block]
    for outer in range(at + 1, len(tree.layers)):
        if tree.layers[outer].term != layer.term:
            return np.lexsort([_ranks(tree.ancestors[at, outer, : layer.units]), *keys])
    return np.lexsort(keys)


def _ranks(labels: Ints) -> Ints:
    """How many of the labels before each are the same as it."""
    order, ranks = np.argsort(labels, kind="stable"), np.empty_like(labels)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks


def _starts(block: Ints, count: int) -> Ints:
    return np.concatenate([[0], np.bincount(block, minlength=count).cumsum()])


def _shared_part(design: DesignMatrix, tree: EffectTree) -> DesignMatrix:
    kept = np.isin(design.indices[:, 0], tree.shared)
    plain = len(design.indices) - len(design.values)
    return DesignMatrix(
        design.dim, design.dense, design.indices[kept], design.values[kept[plain:]],
        design.column_starts, design.slot_predictors[kept],
    )  # fmt: skip
