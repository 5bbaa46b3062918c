"""A fit's mixed model, and its rows with their responses."""

from typing import Any, NamedTuple

from psomh._typing import Table
from psomh.latent.rows import Rows
from psomh.latent.term import Term
from psomh.models.glmm.kept_table import KeptTable
from psomh.models.glmm.mixed_model import MixedModel
from psomh.models.glmm.new_rows import other_rows
from psomh.models.glmm.specification import Specification
from psomh.results.draw_matrix import Draws
from psomh.results.fit_record import FitRecord
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError, warn
from psomh.tables.row_alignment import indexes_of
from psomh.tables.sources import is_in_memory


class LabelledRows(NamedTuple):
    rows: Rows
    labels: Any
    """For a pandas index that lines them up with the user's table."""


def mixed_parts(record: FitRecord, what: str) -> Specification:
    if not isinstance(model := record.definition, MixedModel):
        raise NotApplicableError(
            f"{what} needs a GLMM, whose terms and family psomh knows. For another model, work "
            "from fit.predict or fit.draws."
        )
    return model.parts


def some_draws(record: FitRecord, most: int | None) -> Draws:
    """All the draws, or as many as a user's `draws=` allows."""
    draws = record.pooled_draws()
    return draws if most is None else draws.at_most(validate.integer("draws", most))


def has_population(term: Term, rows: Rows, draws: Draws) -> bool:
    """Whether the term says how new groups vary, as a map or a walk does not."""
    first = rows.terms[term.variable].take(slice(0, 1))
    return term.population_variance(first, draws.take(slice(0, 1))) is not None


def own_rows(parts: Specification, what: str) -> Rows:
    if not len(parts.store.held):
        raise NotApplicableError(
            f"{what} needs the model's rows, which stayed in their partitions. Pass the table, or "
            "a sample of it that fits in memory, with data=."
        )
    return parts.store.held


def observed_rows(parts: Specification, data: Table, what: str) -> LabelledRows:
    """The model's own rows, or those of `data`, which has responses and no unseen groups."""
    design, table = parts.design, parts.store.table
    if data is None:
        rows, may_lack_rows = own_rows(parts, what), design is not None and design.dropped > 0
        labels = None if table is None else table.row_labels()
        if table is not None and table.index_lost and what == "residuals":
            warn(
                "the table's index could not be saved with the fit, so these residuals are "
                "numbered by position. To line them up with the table, pass it with data=."
            )
    else:
        rows, may_lack_rows = (
            other_rows(parts, data),
            design is not None and design.missing == "drop",
        )
        labels = indexes_of({"data": data}).get("data")
        if design is not None and may_lack_rows and is_in_memory(data):
            labels = KeptTable.of(design.read(data)).row_labels()
    if labels is not None and len(labels) == len(rows):
        return LabelledRows(rows, labels)
    if may_lack_rows and what == "residuals":
        warn(
            "these residuals are numbered without any rows that were dropped for missing values. "
            "To line them up with a table, pass it in memory with data=."
        )
    return LabelledRows(rows, range(len(rows)))
