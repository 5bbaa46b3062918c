"""The ways in which a predictive check has clearly failed, in words."""

import numpy as np

from psomh.models.glmm.mixed_model import MixedModel
from psomh.results.checks.predictive import PredictiveCheck
from psomh.results.fit_record import FitRecord

_STANDARD_ERRORS, _LEAST_SHORTFALL = 3, 0.03
"""Coverage must fall short by more than chance would explain, and by enough to matter."""
_RARE, _LEAST_GAP = 0.005, 0.1
"""The same for a statistic: its p-value, and its gap from the replicates' as a share."""
_STATISTICS = {"sd": "standard deviation", "zeros": "share of zeros"}


def statistics_to_check(record: FitRecord) -> list[str]:
    """Those that show too much or too little spread in counts, if each row is one seen in full."""
    model, weights = record.definition, record.definition.weights()
    censored = isinstance(model, MixedModel) and "censoring" in model.parts.family.options.additions
    plain = not (model.categories or censored) and (weights is None or (weights == 1).all())
    return [*_STATISTICS] if plain and model.discrete_response() else []


def misfits(check: PredictiveCheck) -> list[str]:
    prob, found = check.prob, []
    error = np.sqrt(prob * (1 - prob) / len(check.table))
    if prob - check.concordance > max(_STANDARD_ERRORS * error, _LEAST_SHORTFALL):
        found.append(
            f"Only {check.concordance:.0%} of the observations lie inside their own "
            f"{100 * prob:g}% predictive intervals, so the intervals below may be too narrow."
        )
    for name, row in check.discrepancies.iterrows():
        seen, expected, p = row[["observed", "replicated", "p_value"]]
        if min(p, 1 - p) < _RARE and abs(seen - expected) > _LEAST_GAP * max(seen, expected):
            found.append(
                f"The data's {_STATISTICS[str(name)]} is {seen:.3g}, where the model expects "
                f"{expected:.3g}."
            )
    return found
