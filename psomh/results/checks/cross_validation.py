"""K-fold and leave-one-group-out validation: a refit for each fold, which scores the rows in it."""

import numpy as np

from psomh.results.checks.criterion_result import Criterion, doubt, log_mean_density, total_error
from psomh.results.checks.folds import Folds
from psomh.results.checks.held_out import refit_and_score
from psomh.results.draw_matrix import ModelAtDraws
from psomh.results.fit_record import FitRecord
from psomh.runtime.seeds import Seeds
from psomh.runtime.validate import listing


def cross_validate(
    record: FitRecord, model: ModelAtDraws, name: str, folds: Folds, seeds: Seeds
) -> Criterion:
    if not np.allclose(model.weights, folds.weights):
        raise ValueError("fits must be of the same data, but only some of them have weights")
    parts = model.map_rows(model.log_likelihood, lambda block, _: log_mean_density(block))
    pointwise, rough, failures = (
        np.zeros(len(folds.weights)),
        np.zeros(len(folds.weights), bool),
        {},
    )
    for fold, held in enumerate(folds.held()):
        if not held.any():
            continue
        refit = refit_and_score(record, held, seeds.child("fold", fold))
        pointwise[held > 0] += held[held > 0] * refit.densities.logs
        rough[held > 0] |= refit.rough
        if refit.failure:
            failures[str(fold)] = refit.failure
    sentences = [
        doubt(
            rough, f"{name.upper()} is rough: only a few draws carry the density",
            "The other folds make these rows very surprising, so elpd is probably too low.",
        )
    ]  # fmt: skip
    if failures:
        sentences[:0] = [
            f"{name.upper()} is unreliable: the refit failed its checks in {len(failures)} of "
            f"{folds.count} folds ({listing([*failures], 5)}). {next(iter(failures.values()))}"
        ]
    p = float(model.weights @ np.concatenate(parts) - pointwise.sum())
    se, warning = total_error(pointwise, model.weights, folds.groups), " ".join(sentences).strip()
    return Criterion(name, pointwise, p, se, warning=warning, folds=folds.of_rows)
