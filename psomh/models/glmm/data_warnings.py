"""Features of a mixed model's data that leave a posterior to its priors, and make it hard."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats, Ints
from psomh.models.glmm.families import Binomial

if TYPE_CHECKING:
    from psomh.models.glmm.mixed_model import GLMM

_FEW_LEVELS = 3


def hazards(model: "GLMM") -> Iterator[str]:
    """Each as a sentence with its remedy."""
    if not len(model._rows):
        return
    yield from _of_response(model)
    rows = model._rows
    for name, term in rows.terms.items():
        if term.codes is None or term.precision is not None:
            continue
        counts = np.bincount(term.codes)
        hidden = model._family.dispersion or (
            isinstance(model._family, Binomial) and rows.trials.max() <= 1
        )
        if counts.max() == 1 and hidden:
            yield (
                f"Term {name!r} has one row per group, so the data cannot tell sd_{name} from the "
                "noise: remove the term."
            )
        elif model._family.quadratic and _constant_within(rows.y, term.codes):
            yield (
                f"The response is constant within each group of {name!r}, so sd_residual collapses "
                "to zero: keep one row for each group, and remove the term."
            )
        elif (levels := np.count_nonzero(counts)) < _FEW_LEVELS:
            yield (
                f"Term {name!r} has {'a single group' if levels == 1 else 'only two groups'}, so "
                f"sd_{name} rests on its prior: make it a fixed effect, or narrow that prior."
            )
        if term.values is not None and len(term.names) > 1:
            spread = term.values.std(axis=0)
            if len(
                far := np.flatnonzero((spread > 0) & (abs(term.values.mean(axis=0)) > 10 * spread))
            ):
                yield (
                    f"In term {name!r}, {term.names[far[0]]} is far from zero, so its slopes are "
                    "nearly collinear with the intercepts: centre it."
                )


def _constant_within(y: Floats, codes: Ints) -> bool:
    last = np.zeros(codes.max() + 1)
    last[codes] = y
    return bool((y == last[codes]).all())


def _of_response(model: "GLMM") -> Iterator[str]:
    rows, remedy = model._rows, "so only the priors bound the coefficients: use narrower ones."
    if (rows.y == rows.y[0]).all():
        yield f"The response is always {rows.y[0]:g}, {remedy}"
    elif isinstance(model._family, Binomial):
        coef = model._layout.record(model._quadratic.point[None], None)["coef"][0]
        eta = rows.X @ coef
        successes, failures = eta[rows.y > 0], eta[rows.y < rows.trials]
        if len(successes) and len(failures) and successes.min() > failures.max():
            yield f"The predictors separate the outcomes completely (complete separation), {remedy}"
    sample = model._columns.root
    sizes = np.linalg.norm(sample, axis=0)
    if sample.shape[1] and np.linalg.matrix_rank(sample / np.where(sizes, sizes, 1), 1e-7) < len(
        sizes
    ):
        yield f"The predictors are collinear, {remedy}"
