"""Finds the terms whose levels nest in one another, so that each group can be summed out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.latent.group_integrals import MOST_LAYERS
from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout, PlacedTerm


class TreeLayer(NamedTuple):
    """One column of a term. It has a unit for each level."""

    term: int
    predictor: int
    units: int
    first: int
    """The coordinate of its first unit's effect. The others follow at steps of `columns`."""
    columns: int
    width: int
    """The term's `independent_width`."""


@dataclass(frozen=True)
class EffectTree:
    """Layers of effects, innermost first. Each unit lies within one unit of every later layer."""

    layers: list[TreeLayer]
    shared: Ints
    """The coordinates of a point that are not in the tree. They end with theta."""
    unit_of_row: Ints
    """(layer, row)"""
    multipliers: Floats
    """(layer, row): what the row's effect is multiplied by."""
    ancestors: Ints
    """(layer, later layer, unit)"""
    predictor_units: Floats


def effect_tree(layout: Layout, design: DesignMatrix, point: Floats) -> EffectTree | None:
    """The term with the most levels and, as far as they fit, those that it is nested in."""
    terms = [each for each in layout.sparse if each.term.independent_width]
    layers: list[TreeLayer] = []
    levels: list[Ints] = []
    multipliers: list[Floats] = []
    for each in sorted(terms if design.rows else [], key=lambda each: -_levels(each)):
        level, columns = _columns(design, each)
        if len(layers) + len(columns) > MOST_LAYERS or (layers and not _nests(levels[-1], level)):
            if layers:
                continue
            return None
        term = each.term
        layers += [
            TreeLayer(
                each.index, term.predictor, _levels(each), each.x.start + j, term.columns,
                term.independent_width,
            )
            for j in range(term.columns)
        ]  # fmt: skip
        levels += [level] * term.columns
        multipliers += list(columns)
    if not layers:
        return None
    # A level without rows may lie in any unit, so long as all later layers agree on it.
    ancestors = np.zeros((len(layers), len(layers), layers[0].units), np.intp)
    for inner in reversed(range(len(layers) - 1)):
        parents = ancestors[inner, inner + 1]
        parents[levels[inner]] = levels[inner + 1]
        if layers[inner].term == layers[inner + 1].term:
            parents[: layers[inner].units] = np.arange(layers[inner].units)
        ancestors[inner, inner + 2 :] = ancestors[inner + 1, inner + 2 :][:, parents]
    shared = np.ones(layout.dim, dtype=bool)
    for layer in layers:
        shared[layout.placed[layer.term].x] = False
    units = layout.family.units(point[layout.parameters]).ravel()
    return EffectTree(
        layers, np.flatnonzero(shared), np.array(levels, np.intp), np.array(multipliers), ancestors,
        units,
    )  # fmt: skip


def _levels(placed: PlacedTerm) -> int:
    return placed.term.size // placed.term.columns


def _columns(design: DesignMatrix, placed: PlacedTerm) -> tuple[Ints, Floats]:
    """Each row's level, and what each of its effects is multiplied by, as (column, row)."""
    width, plain = placed.term.columns, len(design.indices) - len(design.values)
    columns = np.ones((width, design.rows))
    for s, slot in enumerate(design.indices):
        if placed.owns(slot):
            level, column = np.divmod(slot - placed.x.start, width)
            if s >= plain:
                columns[column[0]] = design.values[s - plain]
    return level, columns


def _nests(inner: Ints, outer: Ints) -> bool:
    parents = np.zeros(inner.max() + 1, outer.dtype)
    parents[inner] = outer
    return bool((parents[inner] == outer).all())
