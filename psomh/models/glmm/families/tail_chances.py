"""Where each observed response lies within its distribution."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Values
from psomh.latent.design import row_log_densities
from psomh.latent.rows import Rows
from psomh.models.glmm.families import censoring
from psomh.models.glmm.families.amounts import TweedieFamily
from psomh.models.glmm.families.names import family_named
from psomh.models.glmm.families.response_family import ZERO, FamilyDraws, ResponseFamily


class TailChances(NamedTuple):
    """The chances of a response below the one that was seen, equal to it, and above it.

    Each is (draw, row). A censored response equals all that it may be. Unordered categories have
    a last axis, with the chances for the count of each.
    """

    below: Floats
    equal: Floats
    above: Floats


def tail_chances(family: ResponseFamily, eta: Floats, values: Values, rows: Rows) -> TailChances:
    """They allow for truncation and for excess zeros, and take each row as one observation."""
    rows = replace(rows, terms={}, weights=np.ones(len(rows)))
    if family.categories or family.name == "bernoulli":
        return _of_categories(family, family.mean(eta, FamilyDraws(values), rows), rows)
    if isinstance(family.base, TweedieFamily):
        return _of_tweedie(family, family.base, eta, FamilyDraws(values), rows)
    return _by_censoring(family, eta, values, rows)


def _of_categories(family: ResponseFamily, chances: Floats, rows: Rows) -> TailChances:
    from scipy.special import bdtr, bdtrc

    axis = family.category_axis()
    if axis and axis.ordered:
        side = np.sign(np.arange(len(axis.labels)) - axis.counts(rows.y).argmax(axis=1)[:, None])
        return TailChances(*((chances * (side == each)).sum(axis=-1) for each in (-1, 0, 1)))
    counts = axis.counts(rows.y) if axis else rows.y
    trials = (rows.trials[:, None] if axis else rows.trials).astype(np.int64)
    below = np.where(counts > 0, bdtr(np.maximum(counts - 1, 0), trials, chances), 0)
    above = bdtrc(counts, trials, chances)
    return TailChances(below, np.maximum(1 - below - above, 0), above)


def _of_tweedie(
    family: ResponseFamily, base: TweedieFamily, eta: Floats, draws: FamilyDraws, rows: Rows
) -> TailChances:
    zero, under, over = base.chances_around(eta, family.parameters_by_row(eta, draws, rows), rows)
    excess = family.second_predictor(ZERO, eta, draws) if family.options.zeros else 0
    zero = excess + (1 - excess) * zero
    below = (zero + (1 - excess) * under) * (rows.y > 0)
    return TailChances(below, zero * (rows.y == 0), (1 - excess) * over)


def _by_censoring(family: ResponseFamily, eta: Floats, values: Values, rows: Rows) -> TailChances:
    """A tail's chance is the likelihood of a row that is censored there."""
    additions = tuple(dict.fromkeys([*family.options.additions, "censoring"]))
    options = replace(family.options, additions=additions)
    twin = family_named(family.name, family.link.name, options).having_learnt(family.learnt)

    def chance(which: NDArray[np.bool_], y: Floats, codes: Floats | int) -> Floats:
        marked = {**rows.additions, "censoring": codes + np.zeros(len(rows))}
        some = replace(rows, y=y, additions=marked).take(np.flatnonzero(which))
        found = np.zeros(eta[0].shape)
        own = np.ascontiguousarray(eta[:, :, which])
        found[:, which] = np.exp(row_log_densities(twin, some, own, values))
        return found

    codes, masses = censoring.censoring_codes(rows), family.point_masses(rows)
    exact, ranges = codes == censoring.NONE, censoring.censored_ranges(rows)
    if masses is None:
        masses, lower, upper = exact, np.floor(ranges.lower) - exact, np.floor(ranges.upper)
    else:
        lower, upper = np.where(exact & masses, np.nextafter(0, -1), ranges.lower), ranges.upper
    allowed, base = censoring.allowed_ranges(rows, family.discrete), family.base
    highest = rows.trials if family.takes_trials else base.highest
    has_below = (lower > allowed.lower) & (lower >= base.lowest)
    has_above = upper < np.minimum(allowed.upper, highest)
    with np.errstate(all="ignore"):
        return TailChances(
            chance(has_below, lower, censoring.LEFT),
            chance(masses | ~exact, rows.y, codes),
            chance(has_above, upper, censoring.RIGHT),
        )
