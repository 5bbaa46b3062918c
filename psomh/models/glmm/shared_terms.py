"""Mixed models of several versions of one table, with the same terms and priors."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from psomh._typing import Floats
from psomh.latent.rows import Rows
from psomh.models.glmm.kept_table import KeptTable
from psomh.models.glmm.mixed_model import MixedModel
from psomh.models.glmm.specification import RowStore, Specification, survey
from psomh.runtime.notices import notices_to
from psomh.tables.typed_column import concatenated


def _statement(model: MixedModel) -> dict[str, object]:
    """What the user said, as against what was learnt from the table."""
    parts, design = model.parts, model.parts.design
    return {
        "family": (parts.family.describe(), parts.family.options),
        "formula": design and (design.formula.text, design.further, design.sources),
        "number of rows": model.row_count(),
        "set of priors": repr(model.given or parts.stated.get("priors")),
        "set of terms": [(term.variable, type(term)) for term in parts.terms],
    }


def on_terms_of(first: MixedModel, other: MixedModel) -> MixedModel:
    """The rows of `other`, under all that `first` learnt: scalings, bases, levels and priors."""
    ours, theirs, store = _statement(first), _statement(other), other.parts.store
    if differing := [what for what in ours if ours[what] != theirs[what]]:
        raise ValueError(f"it has another {differing[0]}")
    parts, rows = first.parts, store.rows()
    stated = parts.design.term_names if parts.design else ()
    for term, own in zip(parts.terms, other.parts.terms, strict=True):
        from_formula = parts.design and (term in parts.coefficients or term.name in stated)
        if not from_formula and term.variables() != own.variables():
            raise ValueError(f"its {term.variable} has other columns or levels")
    offset = store.formula_offset
    if parts.design is not None:
        rows, offset = _remade(parts, store)
    surveyed = survey(parts.family, parts.terms, rows, first.response_name())
    return first.with_store(RowStore(rows, [surveyed], offset, store.table))


def _remade(parts: Specification, store: RowStore) -> tuple[Rows, Floats | None]:
    """The rows that the formula of `parts` makes of a store's table, and its own offset."""
    from psomh.models.glmm.formula_source import formula_rows, separate_offset

    design, table = parts.design, store.table
    if design is None or table is None:
        raise ValueError("it does not hold its table")
    arrays = {
        k: table.columns[f"{k}="].values for k, column in design.sources.items() if not column
    }
    frame = design.read(table.columns, **arrays)
    given = {
        t: store.held.terms[t.variable] for t in parts.others if t.name not in design.term_names
    }
    with notices_to(None):
        rows = formula_rows(design, frame, parts.others, given)
    for term in parts.others:
        if term.unseen_levels(rows.terms[term.variable]):
            raise ValueError(f"it has other points or levels in {term.name}")
    return rows, separate_offset(design, frame)


def stacked(models: Sequence[MixedModel]) -> MixedModel:
    """The rows of one after another's. They must have the same terms."""
    stores = [model.parts.store for model in models]
    rows = reduce(Rows.followed_by, (store.rows() for store in stores))
    offsets = [store.formula_offset for store in stores if store.formula_offset is not None]
    table = None
    if tables := [store.table.columns for store in stores if store.table]:
        table = KeptTable({k: concatenated(k, [each[k] for each in tables]) for k in tables[0]})
    offset = np.concatenate(offsets) if offsets else None
    return models[0].with_store(RowStore(rows, (), offset, table))
