"""The joint predictive density of each group of rows that a refit has not seen."""

import math
from itertools import islice

import numpy as np

from psomh._typing import Floats, Ints
from psomh.results.checks.held_out import Densities
from psomh.results.draw_matrix import ModelAtDraws, blocks
from psomh.runtime.seeds import Seeds

_ENOUGH_SHARE = 0.2
"""A group's effects are drawn afresh until this share of the draws carries its density. At 4,000
draws, its log then has an error of 0.03."""
_MOST_COPIES, _MOST_SCORED = 512, 1 << 26
"""Fresh effects at each draw, and rows times draws times those: either takes up to a second."""
_COPIES_AT_ONCE = 8
"""The effective draws are counted again after this many."""


def group_densities(
    model: ModelAtDraws, held: Floats, groups: Ints, whole: ModelAtDraws, seeds: Seeds
) -> Densities:
    """Of the groups whose rows have a weight `held`, which the draws were made without.

    Each of those rows gets its group's effective draws, and its log density for each observation.
    `whole` has the draws that were made with all the rows.
    """
    rows, draws = np.flatnonzero(held), model.draws.count
    labels, places = np.unique(groups[rows], return_inverse=True)
    totals, fitted = _group_totals(model, rows, places), model.weights - held
    logs, effective = Densities.of(totals)
    for place in np.flatnonzero(effective < _ENOUGH_SHARE * draws):
        own, rng = rows[places == place], seeds.child("group", int(labels[place])).generator()
        fresh = model.definition.redrawn_log_likelihoods(model.draws, fitted, own, rng)
        total, most = totals[place], min(_MOST_COPIES, _MOST_SCORED // (len(own) * draws))
        for copies in range(_COPIES_AT_ONCE, most + 1, _COPIES_AT_ONCE):
            if not (more := [*islice(fresh, _COPIES_AT_ONCE)]):
                break
            total = np.logaddexp.reduce([total, *more])
            (logs[place],), (effective[place],) = Densities.of(total[None] - math.log(copies + 1))
            if effective[place] >= _ENOUGH_SHARE * draws:
                break
    complete = whole.definition.variables.keys() <= whole.draws.keys()
    if len(labels) == 1 and effective[0] < _ENOUGH_SHARE * draws and complete:
        bridged = _bridged(totals[0], _group_totals(whole, rows, places)[0])
        if bridged[1] > effective[0]:
            logs[0], effective[0] = bridged
    return Densities((logs / np.bincount(places, held[rows]))[places], effective[places])


def _bridged(without: Floats, within: Floats) -> tuple[float, float]:
    """A group's log density and its effective draws, by Meng and Wong's (1996) bridge.

    The arguments are its log likelihoods at draws made without it and with it. The density is the
    ratio of those posteriors' constants, so they need only overlap, however surprising the group.
    """
    from scipy import optimize, special

    if not (np.isfinite(within).all() and np.isfinite(without.max())):
        return math.nan, 0

    def imbalance(level: float) -> float:
        return float(special.expit(without - level).sum() - special.expit(level - within).sum())

    margin = 1 + math.log(len(without) + len(within))  # enough to settle the sign at each end
    low, high = min(without.max(), within.min()), max(without.max(), within.max())
    level = optimize.brentq(imbalance, low - margin, high + margin)
    return level + math.log(len(within) / len(without)), special.expit(without - level).sum()


def _group_totals(model: ModelAtDraws, rows: Ints, places: Ints) -> Floats:
    """The log likelihood of each group, (group, draw), where `rows` have these `places`."""
    weights = model.weights[rows]
    if model.definition.weights() is not None:  # it can spare the other rows
        model, rows = model.of_observations(rows), np.arange(len(rows))
    totals = np.zeros((places.max() + 1, model.draws.count))
    for block in blocks(rows[0], rows[-1] + 1, model.draws.count):
        if len(inside := np.flatnonzero((block.start <= rows) & (rows < block.stop))):
            by_row = model.log_likelihood(block).T
            for i in inside:
                totals[places[i]] += weights[i] * by_row[rows[i] - block.start]
    return totals
