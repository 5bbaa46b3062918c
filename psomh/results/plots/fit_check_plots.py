"""A fit's pictures of a predictive check, for which it makes the check itself."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.results.checks.predictive import (
    PredictiveCheck,
    model_to_check,
    predictive_check,
    replicated_of,
)
from psomh.results.draw_matrix import Draws
from psomh.results.drawing import replicate_panels
from psomh.results.drawing.calibration import calibration_curves
from psomh.results.drawing.canvas import PROB, Panels
from psomh.results.fit_record import FitRecord
from psomh.runtime.seeds import Seeds

_MOST_DRAWS, _LEAST_DRAWS, _MOST_NUMBERS = 1000, 100, 4_000_000
"""More draws than the first do not change a picture. Large data get fewer, to save time."""
_CALIBRATION_DRAWS = 100
"""Each is binned with all of the rows, so few are needed."""
SEEDS = Seeds.from_user(0)
"""A plot is the same every time that it is drawn."""


def draws_for(record: FitRecord, most: int = _MOST_DRAWS) -> Draws:
    """As many draws as a picture of all the rows can afford."""
    affordable = max(_MOST_NUMBERS // record.definition.row_count(), _LEAST_DRAWS)
    return record.pooled_draws().at_most(min(most, affordable))


def _check(record: FitRecord, prob: float) -> PredictiveCheck:
    model = model_to_check(record, None, max(draws_for(record).count, 2))
    return predictive_check(model, SEEDS, prob)


def has_chances(record: FitRecord) -> bool:
    """Whether the model predicts the chance of a success, or of each category."""
    return bool(record.definition.categories) or record.definition.trials() is not None


def overlay(record: FitRecord, given: object, *, prob: float = PROB) -> Panels:
    return replicate_panels.overlay(replicated_of(_check(record, prob)), given)


def rootogram(record: FitRecord, given: object, *, prob: float = PROB) -> Panels:
    return replicate_panels.rootogram(replicated_of(_check(record, prob)), given)


def fitted(record: FitRecord, given: object, *, prob: float = PROB) -> Panels:
    trials = record.definition.trials()
    if record.definition.categories or (trials is not None and trials.max() == 1):
        return calibration(record, given, prob=prob)
    return replicate_panels.fitted(replicated_of(_check(record, prob)), given)


def calibration(record: FitRecord, given: object, *, prob: float = PROB) -> Panels:
    if not has_chances(record):
        return replicate_panels.calibration(replicated_of(_check(record, prob)), given)
    model, draws = record.definition, draws_for(record, _CALIBRATION_DRAWS)
    chances = model.predict(draws, None, "mean", SEEDS.generator())
    if model.categories:
        successes, names = model.categories.counts(model.observed()), model.categories.labels
        trials = successes.sum(axis=1)
    else:
        successes, names, chances = model.observed()[:, None], None, chances[..., None]
        trials = np.asarray(model.trials())
    weights = np.ones(len(trials)) if (own := model.weights()) is None else own
    return calibration_curves(
        chances, weights[:, None] * successes, weights * trials, names, model.response_name(), prob,
        given,
    )  # fmt: skip


def predictive(record: FitRecord, given: object, *, rows: ArrayLike | None = None) -> Panels:
    draws, rng = record.pooled_draws(), SEEDS.generator()

    def simulate(row: int) -> Floats:
        return record.definition.simulate(draws, slice(row, row + 1), rng)[:, 0]

    check = replicated_of(_check(record, PROB), by_row=True)
    return replicate_panels.predictive(replace(check, simulate=simulate), given, rows=rows)
