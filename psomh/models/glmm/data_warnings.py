"""Features of a mixed model's data that leave a posterior to its priors, and make it hard."""

from collections.abc import Iterator

import numpy as np

from psomh._typing import Floats, Ints, Values
from psomh.latent.family import ResidualScale
from psomh.models.glmm.specification import Specification
from psomh.models.glmm.terms.random_term import RandomTerm

_FEW_LEVELS = 3
"""Beside an intercept, two groups leave only one difference to estimate their sd from."""
_FAR_FROM_ZERO = 10
"""A column whose mean is this many sds from zero is correlated with the intercept beyond 0.99."""
_COLLINEAR = 1e-7
"""The least singular value of independent columns of unit length, as in R's `lm`."""


def data_warnings(parts: Specification, at_mode: Values) -> Iterator[str]:
    """Each as a sentence with its remedy. `at_mode` has one value of every variable."""
    yield from _of_coefficients(parts, at_mode)
    for term in parts.others:
        if isinstance(term, RandomTerm) and term.independent_width and not term.dense:
            yield from _of_groups(parts, term)


def _of_groups(parts: Specification, term: RandomTerm) -> Iterator[str]:
    rows, family, name = parts.store.rows(), parts.family, term.name
    own = rows.terms[term.variable]
    counts = np.bincount(own.levels)
    if counts.max() == 1 and (family.parameters or (family.binary and rows.trials.max() <= 1)):
        yield (
            f"Term {name!r} has one row per group, so the data cannot tell sd_{name} from the "
            "noise: remove the term."
        )
    elif isinstance(next(iter(family.parameters), None), ResidualScale) and _constant_within(
        rows.y, own.levels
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
    if term.columns > 1:
        means, sds = own.matrix.mean(axis=0), own.matrix.std(axis=0)
        if len(far := np.flatnonzero((sds > 0) & (abs(means) > _FAR_FROM_ZERO * sds))):
            yield (
                f"In term {name!r}, {term.names[far[0]]} is far from zero, so its slopes are "
                "nearly collinear with the intercepts: centre it."
            )


def _constant_within(y: Floats, codes: Ints) -> bool:
    last = np.zeros(codes.max() + 1)
    last[codes] = y
    return bool((y == last[codes]).all())


def _of_coefficients(parts: Specification, at_mode: Values) -> Iterator[str]:
    rows, fixed = parts.store.rows(), parts.fixed
    remedy = "so only the priors bound the coefficients: use narrower ones."
    if (rows.y == rows.y[0]).all():
        yield f"The response is always {rows.y[0]:g}, {remedy}"
    elif parts.family.binary:
        eta = fixed.contribution(rows.terms[fixed.variable], at_mode[fixed.variable])[0]
        successes, failures = eta[rows.y > 0], eta[rows.y < rows.trials]
        if len(successes) and len(failures) and successes.min() > failures.max():
            yield f"The predictors separate the outcomes completely (complete separation), {remedy}"
    if fixed.size and (root := fixed.moments.root) is not None:
        sizes = np.linalg.norm(root, axis=0)
        if np.linalg.matrix_rank(root / np.where(sizes, sizes, 1), _COLLINEAR) < fixed.size:
            yield f"The predictors are collinear, {remedy}"
