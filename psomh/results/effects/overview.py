"""What an overview of a fit's effects takes in, whether it is a plot or the report."""

from dataclasses import replace

from psomh._typing import Table
from psomh.models.glmm.families.response_family import ResponseFamily
from psomh.models.glmm.new_rows import included_terms
from psomh.models.glmm.specification import Specification
from psomh.models.glmm.terms.structured.processes import ExactProcessTerm
from psomh.results.effects.column_uses import fixed_columns
from psomh.results.effects.marginal_grid import GridRequest
from psomh.results.effects.model_rows import mixed_parts
from psomh.results.effects.reference_rows import reference_rows
from psomh.results.fit_record import FitRecord

_MOST_PREDICTIONS, _LEAST_DRAWS = 20_000_000, 250
"""A curve takes rows x points x draws predictions. Large data get fewer draws, to save time."""
_MOST_ROWS, _MOST_LINEAR_ROWS = 5000, 100_000
"""They also get a sample of the rows. A linear average is cheap, and can have more."""
_KRIGED_POINTS = 11
"""An exact process of several predictors is drawn anew for each row at each point of a curve."""


def _is_kriged(parts: Specification) -> bool:
    return any(isinstance(term, ExactProcessTerm) and term.axes[1:] for term in parts.others)


def curve_points(parts: Specification, wanted: int) -> int:
    """As many of the `wanted` points as a curve can afford."""
    return min(wanted, _KRIGED_POINTS) if _is_kriged(parts) else wanted


def predictor_names(record: FitRecord, data: Table = None) -> list[str]:
    """The columns that the coefficients and the smooths depend on, in the model's order."""
    parts = mixed_parts(record, "this")
    base, fixed = reference_rows(parts, data, "link", (), "this"), fixed_columns(parts)
    return [name for name in base.predictors(included_terms(parts, False)) if name in fixed]


def before_censoring(family: ResponseFamily) -> str:
    """What ends a caption of means, if those cannot be compared with the raw data."""
    censored = "censoring" in family.options.additions and family.name != "cox"
    return " The mean is that of the response before censoring." * censored


def affordable(record: FitRecord, request: GridRequest, points: int) -> GridRequest:
    """With as many rows, and unless the user has said, draws, as a picture of `points` can have."""
    family, axis = mixed_parts(record, "effects").family, record.definition.categories
    linear = request.scale == "link" or (family.mean_form == "linear" and not family.options.zeros)
    most = _MOST_LINEAR_ROWS if linear and request.times is None else _MOST_ROWS
    numbers = min(record.definition.row_count(), _MOST_ROWS) * (len(axis.labels) if axis else 1)
    draws = max(_MOST_PREDICTIONS // max(numbers * points, 1), _LEAST_DRAWS)
    if _is_kriged(mixed_parts(record, "effects")):
        draws = _LEAST_DRAWS
    return replace(request, draws=draws if request.draws is None else request.draws, most_rows=most)
