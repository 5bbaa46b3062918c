"""Finds the standard deviations whose upper tails the data leave to the prior.

As an sd grows, the likelihood loses one power of it for each level whose own likelihood has a peak.
A level whose outcomes are all on one side, such as a group with no events, only tends to a half.
"""

import math
from typing import NamedTuple

import numpy as np

from psomh._core.latent.row_likelihood import RowLikelihood
from psomh.latent.layout import Layout, PlacedTerm
from psomh.latent.level_profiles import LevelAxes, shifted_values
from psomh.latent.quadratic import Quadratic

_FAR_UNITS = 30.0
"""A predictor this far from the anchor is beyond any peak of a level's likelihood."""
_WIDE, _BEYOND_MODE, _NOTABLE_FALL = 3.0, 1.5, 6.0
"""A log sd this far above its usual start and its mode makes every level a step, which no quadratic
resembles. That matters if the density there has fallen by less than the third."""
_VAST, _NEGLIGIBLE_FALL = 30.0, 12.0
"""This far above its mode, an sd is lost to rounding, so the density must have fallen further."""


class OpenTail(NamedTuple):
    name: str
    endless: bool
    """Whether it has mass at sds too large for any method."""


def open_tails(quadratic: Quadratic, layout: Layout) -> list[OpenTail]:
    """For rows in memory. Only the first sd of each term with independent levels is examined."""
    found, usual = [], layout.start()
    for each in layout.sparse:
        if not (each.term.independent_width and each.log_sds) or 0 in each.pins.pinned:
            continue
        at, (power, plateau) = each.theta.start, _asymptote(quadratic, layout, each)
        mode = quadratic.point[at]
        places = np.array([mode, max(mode + _BEYOND_MODE, usual[at] + _WIDE), mode + _VAST])
        heights = layout.hyperpriors[at - layout.latent].log_density(places) - power * places
        wide, vast = heights[0] - heights[1:] - plateau
        if wide < _NOTABLE_FALL or vast < _NEGLIGIBLE_FALL:
            found.append(OpenTail(layout.names[at], bool(vast < _NEGLIGIBLE_FALL)))
    return found


def _asymptote(quadratic: Quadratic, layout: Layout, placed: PlacedTerm) -> tuple[int, float]:
    """The levels that have a peak, and about what the others take from the log likelihood."""
    likelihood, parameters = quadratic.likelihood, quadratic.point[layout.parameters]
    assert isinstance(likelihood, RowLikelihood)
    axes, here = LevelAxes(quadratic, likelihood, placed), likelihood.family.at_base(parameters)
    far = (
        layout.family.units(parameters)
        * axes.column
        * _FAR_UNITS
        / (np.abs(axes.column).max() or 1)
    )
    with np.errstate(all="ignore"):
        gains = [
            axes.sums(shifted_values(likelihood, parameters, w * far) - here.value) for w in (-1, 1)
        ]
    peaked, one_sided = int((np.fmax(*gains) < 0).sum()), int((np.fmax(*gains) > 0).sum())
    without_effects = quadratic.point.copy()
    without_effects[placed.x] = 0
    level = float(likelihood.log_density(without_effects)) + likelihood.offset
    return peaked, min(0.0, -one_sided * math.log(2) - level)
