"""The mean and variance of a truncated response, and draws of it."""

from dataclasses import replace

import numpy as np

from psomh._typing import Floats
from psomh.latent.family import Parameters
from psomh.latent.rows import Rows
from psomh.models.glmm.families.censoring import Ranges
from psomh.models.glmm.families.response_family import ScalarFamily, chance_between

_MOST_TRIES = 40
"""A plain draw costs about this many times less than SciPy's quantile does."""


@np.errstate(all="ignore")
def truncated_mean(
    family: ScalarFamily, eta: Floats, parameters: Parameters, rows: Rows, allowed: Ranges
) -> Floats:
    """Per trial. Where the allowed range has no chance to speak of, it is the nearer bound."""
    frozen, whole = family.distribution(eta, parameters, rows), family.mean(eta, parameters, rows)
    if family.discrete and (allowed.lower == 0).all() and np.isinf(allowed.upper).all():
        mean = whole / -np.expm1(frozen.logpmf(0))
    else:
        mean = family.partial_mean(eta, parameters, rows, *allowed) / chance_between(
            frozen, *allowed
        )
    trials = np.maximum(rows.trials, 1)
    least, most = (allowed.lower + family.discrete) / trials, allowed.upper / trials
    return np.clip(np.where(np.isfinite(mean), mean, whole), least, most) * (rows.trials > 0)


@np.errstate(all="ignore")
def truncated_variance(
    family: ScalarFamily, eta: Floats, parameters: Parameters, rows: Rows, allowed: Ranges
) -> Floats:
    """Per trial. It is zero where the allowed range has no chance to speak of."""
    chance = chance_between(family.distribution(eta, parameters, rows), *allowed)
    square = family.partial_square(eta, parameters, rows, *allowed) / chance
    mean = truncated_mean(family, eta, parameters, rows, allowed)
    return np.where(chance > 0, np.maximum(square - np.square(mean), 0), 0)


@np.errstate(all="ignore")
def draw_within(
    family: ScalarFamily, eta: Floats, parameters: Parameters, rows: Rows, allowed: Ranges,
    drawn: Floats, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Replace those of `drawn` that are not `allowed`: by trying again, and then by inversion."""
    draw, row = np.nonzero(~allowed.hold(drawn) & (rows.trials > 0))
    spread = {name: np.broadcast_to(parameters[name], drawn.shape) for name in family.variables()}
    bare = replace(rows, terms={})
    for tries in range(_MOST_TRIES + 1):
        if not len(row):
            return
        some = eta[:, None, draw, row], {k: v[draw, row] for k, v in spread.items()}, bare.take(row)
        ranges = Ranges(allowed.lower[row], allowed.upper[row])
        if tries < _MOST_TRIES:
            drawn[draw, row] = family.simulate(*some, rng)[0]
        else:
            drawn[draw, row] = _by_inversion(family, *some, ranges, rng)
        outside = ~ranges.hold(drawn[draw, row])
        draw, row = draw[outside], row[outside]


def _by_inversion(
    family: ScalarFamily, eta: Floats, parameters: Parameters, rows: Rows, allowed: Ranges,
    rng: np.random.Generator,
) -> Floats:  # fmt: skip
    frozen, (lower, upper) = family.distribution(eta, parameters, rows), allowed
    above = frozen.sf(lower)
    mass = chance_between(frozen, lower, upper) * (1 - rng.random(len(rows)))
    found = np.where(above < 0.5, frozen.isf(above - mass), frozen.ppf(frozen.cdf(lower) + mass))
    least = lower + family.discrete
    nearer = np.where(above < 0.5, least, upper)
    return np.clip(np.where(np.isfinite(found) & (mass > 0), found, nearer), least, upper)[0]
