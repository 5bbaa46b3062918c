"""How far each response lies from what the model expects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from psomh._typing import Floats, Seed, Table
from psomh.latent.design import linear_predictors
from psomh.latent.rows import Rows
from psomh.models.glmm.families import censoring
from psomh.models.glmm.families.response_family import FamilyDraws, ResponseFamily
from psomh.models.glmm.families.tail_chances import tail_chances
from psomh.models.glmm.kept_table import KeptTable
from psomh.models.glmm.specification import Specification
from psomh.results.draw_matrix import Draws, blocks
from psomh.results.effects.model_rows import mixed_parts, observed_rows, some_draws
from psomh.results.fit_record import FitRecord
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError, warn
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import parallel_map
from psomh.tables.row_alignment import indexes_of
from psomh.tables.sources import is_in_memory

KINDS = ("response", "pearson", "quantile")
_ARRAYS_AT_ONCE = 4
"""A block of rows is this many times smaller than usual, since as many arrays are held at once."""


def residuals(
    record: FitRecord, kind: str, data: Table, most_draws: int | None, seed: Seed
) -> pd.Series | pd.DataFrame:
    """The arguments are those of `Fit.residuals`."""
    if data is None:
        record.require_one_table("residuals")
    parts, kind = mixed_parts(record, "residuals"), validate.choice("kind", kind, KINDS)
    rows = observed_rows(parts, data, "residuals")
    labels, draws = _row_labels(parts, data, len(rows)), some_draws(record, most_draws)
    family, axis = parts.family, record.definition.categories
    rng = Seeds.from_user(seed).child("residuals").generator()

    def by_block(measure: Callable[[Floats, Rows], Floats]) -> Floats:
        def work(block: slice, _: object) -> Floats:
            some = rows.take(block)
            with np.errstate(all="ignore"):
                return measure(linear_predictors(family, parts.terms, some, draws), some)

        pieces = blocks(
            0, len(rows), _ARRAYS_AT_ONCE * draws.count * (len(axis.labels) if axis else 1)
        )
        return np.concatenate(parallel_map(work, pieces, record.threads))

    if kind == "quantile":
        chances = by_block(
            lambda eta, some: np.stack(
                [x.mean(axis=0) for x in tail_chances(family, eta, draws, some)], -1
            )
        )
        found = normal_scores(chances, rng)
    else:
        found = by_block(lambda eta, some: _from_mean(family, eta, draws, some, kind == "pearson"))
        found[censoring.censoring_codes(rows) != censoring.NONE] = np.nan
    found[rows.trials == 0] = np.nan
    if found.ndim == 1:
        return pd.Series(found, labels, name=f"{kind}_residual")
    assert axis is not None
    return pd.DataFrame(found, labels, pd.Index(axis.labels, name="category"))


def _row_labels(parts: Specification, data: Table, count: int) -> Any:
    """For a pandas index that lines `count` residuals up with the user's table."""
    design, table = parts.design, parts.store.table
    if data is None:
        may_lack_rows = design is not None and design.dropped > 0
        labels = None if table is None else table.row_labels()
        if table is not None and table.index_lost:
            warn(
                "the table's index could not be saved with the fit, so these residuals are "
                "numbered by position. To line them up with the table, pass it with data=."
            )
    else:
        may_lack_rows = design is not None and design.missing == "drop"
        labels = indexes_of({"data": data}).get("data")
        if design is not None and may_lack_rows and is_in_memory(data):
            labels = KeptTable.of(design.read(data)).row_labels()
    if labels is not None and len(labels) == count:
        return labels
    if may_lack_rows:
        warn(
            "these residuals are numbered without any rows that were dropped for missing values. "
            "To line them up with a table, pass it in memory with data=."
        )
    return range(count)


def normal_scores(chances: Floats, rng: np.random.Generator) -> Floats:
    """Dunn and Smyth's (1996) residuals, from the last axis of `TailChances`."""
    from scipy.special import ndtri

    below, equal, above = np.moveaxis(chances, -1, 0)
    share = rng.random(below.shape)
    lower, upper = below + share * equal, above + (1 - share) * equal
    # From the smaller tail, which keeps its digits, and never infinite.
    scores = ndtri(np.maximum(np.minimum(lower, upper), np.finfo(np.float64).tiny))
    return np.where(lower < upper, scores, -scores)


def _from_mean(
    family: ResponseFamily, eta: Floats, draws: Draws, rows: Rows, scaled: bool
) -> Floats:
    parameters, axis = FamilyDraws(draws), family.category_axis()
    mean, variance = family.mean(eta, parameters, rows), None
    if axis and axis.ordered and axis.values is not None:
        mean, squares = mean @ axis.values, mean @ np.square(axis.values)
        seen, variance = rows.y, squares - np.square(mean)
    else:
        seen = ((axis.counts(rows.y) if axis else rows.y).T / rows.trials).T
    difference = seen - mean.mean(axis=0)
    if not scaled:
        return difference
    # The median, since a few draws can have an infinite variance where most do not.
    typical = np.median(
        family.variance(eta, parameters, rows) if variance is None else variance, axis=0
    )
    if np.isinf(typical[rows.trials > 0]).any():
        raise NotApplicableError(
            "the response's tails are so heavy that it has no variance, which Pearson residuals "
            "need. Use kind='quantile'."
        )
    return np.where(difference == 0, 0, difference / np.sqrt(typical))
