"""A mixed model in a saved fit: its rows, terms, priors and formula."""

from dataclasses import replace
from typing import Any

import numpy as np

from psomh._typing import Floats
from psomh.latent.rows import Rows
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.glmm.data_scales import DataScales
from psomh.models.glmm.families import family_named
from psomh.models.glmm.mixed_model import GLMM
from psomh.models.glmm.terms import Basis, Grouped, Term, label_list
from psomh.results.storage.placeholder_models import RowlessGLMM
from psomh.results.storage.saved_priors import Entries, prior_entries, read_priors
from psomh.runtime import validate

_PER_ROW = ("offset", "trials", "weights")


def glmm_entries(model: GLMM) -> Entries:
    rows, columns = model._rows, model._columns
    return {
        "family": model._family.name,
        "link": model._family.link,
        "names": model._names,
        "y": rows.y,
        "X": rows.X,
        **{name: _compact(getattr(rows, name)) for name in _PER_ROW},
        "terms": {name: _term_entries(term) for name, term in rows.terms.items()},
        "priors": prior_entries(model._priors),
        "scales": {
            "location": columns.location,
            "scale": columns.scale,
            "means": columns.means,
            "sds": columns.sds,
            "terms": columns.term_sizes,
        },
        "design": None if model._design is None else model._design.to_state(),
    }


def read_glmm(entries: Entries) -> GLMM:
    """The model, put through the checks that a new one gets."""
    terms = {name: _read_term(term) for name, term in entries["terms"].items()}
    y, names = validate.float_array("y", entries["y"], ndim=1), entries["names"]
    rows = Rows.checked(y, entries["X"], terms, names, *(entries[name] for name in _PER_ROW))
    model = object.__new__(GLMM if len(rows) else RowlessGLMM)
    model._family = family_named(entries["family"], entries["link"])
    scales = _read_scales(entries["scales"], rows)
    if isinstance(model, RowlessGLMM):
        model._rows, model._names = rows, label_list("names", names, rows.X.shape[1])
        model._columns = DataScales(root=np.diag(scales["sds"]), **scales)
        model._description = str(entries["description"])
    else:
        model._set_up(rows, names, None, "y")
        # An updated model keeps the scales, and so the priors, of the rows that it began with.
        model._columns = replace(model._columns, **scales)
    model._priors = read_priors(entries["priors"], model)
    if entries["design"] is not None:
        model._design = _read_design(entries["design"], model)
    return model


def _compact(column: Floats) -> Floats | float:
    return float(column[0]) if len(column) and (column == column[0]).all() else column


def _term_entries(term: Term) -> Entries:
    entries = {"values": term.values, "names": term.names, "covariance": term.covariance}
    if term.codes is None:
        return {"kind": "basis", **entries}
    precision = None
    if term.precision is not None:
        matrix = term.precision.tocoo()
        precision = {"row": matrix.row, "column": matrix.col, "value": matrix.data}
    levels = {"codes": term.codes, "labels": term.labels, "precision": precision}
    return {"kind": "grouped", **entries, **levels}


def _read_term(entries: Entries) -> Term:
    options = {"names": list(entries["names"]), "covariance": entries["covariance"]}
    if entries["kind"] == "basis":
        return Basis(entries["values"], **options)
    labels, precision = list(entries["labels"]), entries["precision"]
    if precision is not None:
        from scipy import sparse

        places = precision["row"], precision["column"]
        precision = sparse.coo_array((precision["value"], places), shape=(len(labels),) * 2)
    return Grouped(
        entries["codes"], labels=labels, values=entries["values"], precision=precision, **options
    )


def _read_scales(entries: Entries, rows: Rows) -> dict[str, Any]:
    def vector(name: str, value: Any, size: int) -> Floats:
        return validate.float_array(f"the scales' {name}", value, ndim=1, rows=size)

    return {
        "location": validate.number("location", entries["location"]),
        "scale": validate.number("scale", entries["scale"], low=0),
        "means": vector("means", entries["means"], rows.X.shape[1]),
        "sds": vector("sds", entries["sds"], rows.X.shape[1]),
        "term_sizes": {
            name: vector(name, entries["terms"][name], len(term.names))
            for name, term in rows.terms.items()
        },
    }


def _read_design(state: Entries, model: GLMM) -> FormulaDesign:
    design = FormulaDesign.from_state(state)
    bars, terms = design.formula.bars, model._rows.terms
    if design.names != model._names or not all(
        0 <= slot.bar < len(bars)
        and (slot.names, design.groups[slot.group]) == (terms[name].names, terms[name].labels)
        for name, slot in design.slots.items()
    ):
        raise ValueError("the formula does not match the terms")
    return design
