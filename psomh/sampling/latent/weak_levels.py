"""Finds the levels whose tails the quadratic cuts off, so that they can get a local move."""

from typing import NamedTuple

import numpy as np

from psomh._core.latent.level_moves import MOST_ROWS, LevelMoves
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._typing import Floats, Ints
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.layout import PlacedTerm
from psomh.latent.level_profiles import LevelAxes, shifted_values

NOTABLE_EXCESS = 1.0
"""A log weight raised by less than this holds a chain for only a step or two."""
_MOST_LEVELS = 4
"""One level moves in each iteration, so with more each would wait too long for its turn."""
_TAIL_SDS = 4.0
"""About as far out as a run of usual length goes."""
_CHEAP_ROWS, _CHEAP_SHARE = 32, 0.1
"""A level's move must read at most this many rows, or else at most this share of them all."""


class _WeakLevel(NamedTuple):
    excess: float
    term: int
    effect: int
    width: int
    rows: Ints


def level_moves(posterior: LatentPosterior) -> LevelMoves | None:
    """Moves for the few levels whose tails the quadratic cuts off most, if they are cheap."""
    likelihood, by_row = (
        posterior.compiled_rows("a local move"),
        posterior.quadratic.expansion.by_row,
    )
    assert by_row is not None
    most_rows = min(max(_CHEAP_ROWS, int(_CHEAP_SHARE * likelihood.design.rows)), MOST_ROWS)
    levels = []
    for each in posterior.layout.sparse:
        if width := each.term.independent_width:
            axes = LevelAxes(posterior.quadratic, likelihood, each)
            excess, level_of_row = (
                _tail_excess(posterior, likelihood, each, axes),
                axes.level_of_row,
            )
            excess[np.bincount(level_of_row, minlength=axes.count) > most_rows] = 0
            worst = np.argsort(-excess)[:_MOST_LEVELS]
            for level in worst[excess[worst] > NOTABLE_EXCESS]:
                effect, rows = (
                    each.x.start + level * each.term.columns,
                    np.flatnonzero(level_of_row == level),
                )
                levels.append(_WeakLevel(excess[level], each.index, effect, width, rows))
    if not levels:
        return None
    levels = sorted(levels, key=lambda level: -level.excess)[:_MOST_LEVELS]
    rows = np.concatenate([level.rows for level in levels])
    conditional = posterior.quadratic.conditional
    return LevelMoves(likelihood.take(rows), conditional, by_row.take(rows), levels)


def weak_share(posterior: LatentPosterior) -> float:
    """The share of all independent levels whose tails the quadratic cuts off notably."""
    likelihood = posterior.compiled_rows("a search for weak levels")
    excesses = [
        _tail_excess(posterior, likelihood, each, LevelAxes(posterior.quadratic, likelihood, each))
        for each in posterior.layout.sparse
        if each.term.independent_width
    ]
    return float(np.mean(np.concatenate(excesses) > NOTABLE_EXCESS)) if excesses else 0.0


def _tail_excess(
    posterior: LatentPosterior, likelihood: RowLikelihood, placed: PlacedTerm, axes: LevelAxes
) -> Floats:
    """By how much each level's log likelihood exceeds the quadratic, far out in its first effect.

    The term's sd is taken to be large, since that is when the prior stops holding the effect.
    """
    quadratic, by_row = posterior.quadratic, axes.by_row
    latent, parameters = posterior.layout.latent, quadratic.point[posterior.layout.parameters]
    large = quadratic.theta + 2 * np.linalg.norm(quadratic.root, axis=1)
    log_sd = placed.pins.filled(large[placed.theta.start - latent : placed.theta.stop - latent])[0]
    far = _TAIL_SDS / np.sqrt(axes.information + np.exp(-2 * log_sd))
    outwards, excess = axes.column * far[axes.level_of_row], np.zeros(axes.count)
    at_anchor = likelihood.family.at_base(parameters).value
    for change in (-outwards, outwards):
        gain = shifted_values(likelihood, parameters, change) - at_anchor
        gain -= by_row.gain(change)
        excess = np.fmax(excess, axes.sums(gain))
    return excess
