"""Features of a mixed model's data that leave a posterior to its priors, and make it hard."""

from collections.abc import Iterator

import numpy as np

from psomh._typing import Floats, Ints
from psomh.latent.family_parameters import ResidualScale
from psomh.models.glmm.specification import Specification
from psomh.models.glmm.terms.random_term import RandomTerm

_FEW_LEVELS = 3
"""Beside an intercept, two groups leave only one difference to estimate their sd from."""


def data_warnings(parts: Specification) -> Iterator[str]:
    """Each as a sentence with its remedy."""
    if (y := parts.store.rows().y).ndim == 1 and (y == y[0]).all():
        yield (
            f"The response is always {y[0]:g}, so only the priors bound the coefficients: use "
            "narrower ones."
        )
    for term in parts.others:
        if isinstance(term, RandomTerm) and term.independent_width and not term.dense:
            yield from _of_groups(parts, term)


def _of_groups(parts: Specification, term: RandomTerm) -> Iterator[str]:
    rows, family, name = parts.store.rows(), parts.family, term.name
    own = rows.terms[term.variable]
    counts = np.bincount(own.levels)
    one_trial = (family.binary or family.categories) and rows.trials.max() <= 1
    of_mean, options = term.predictor in family.mean_suffixes, family.options
    estimates_noise = (family.noise or options.dispersion) and not options.known_scale
    has_residual = any(isinstance(each, ResidualScale) for each in family.parameters)
    if counts.max() == 1 and of_mean and (estimates_noise or one_trial):
        yield (
            f"Term {name!r} has one row per group, so the data cannot tell sd_{name} from the "
            "noise: remove the term."
        )
    elif (
        has_residual and of_mean and not options.additions and _constant_within(rows.y, own.levels)
    ):
        yield (
            f"The response is constant within each group of {name!r}, so sd_residual collapses "
            "to zero: keep one row for each group, and remove the term."
        )
    elif (levels := np.count_nonzero(counts)) < _FEW_LEVELS:
        yield (
            f"Term {name!r} has {'a single group' if levels == 1 else 'only two groups'}, so "
            f"sd_{name} rests on its prior: make it a fixed effect, or narrow that prior."
        )


def _constant_within(y: Floats, codes: Ints) -> bool:
    last = np.zeros(codes.max() + 1)
    last[codes] = y
    return bool((y == last[codes]).all())
