"""A fit's mixed model, and its rows with their responses."""

from psomh._typing import Table
from psomh.latent.rows import Rows
from psomh.latent.term import Term
from psomh.models.definition import ModelDefinition
from psomh.models.glmm.mixed_model import MixedModel
from psomh.models.glmm.new_rows import other_rows
from psomh.models.glmm.specification import Specification
from psomh.models.pooled_model import PooledModel
from psomh.results.draw_matrix import Draws
from psomh.results.fit_record import FitRecord
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError


def unpooled(record: FitRecord) -> ModelDefinition:
    """The fit's model. If it pools imputed tables, one with the rows of each in turn."""
    return model.stacked if isinstance(model := record.definition, PooledModel) else model


def mixed_parts(record: FitRecord, what: str) -> Specification:
    if not isinstance(model := unpooled(record), MixedModel):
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


def observed_rows(parts: Specification, data: Table, what: str) -> Rows:
    """The model's own rows, or those of `data`, which has responses and no unseen groups."""
    return own_rows(parts, what) if data is None else other_rows(parts, data)
