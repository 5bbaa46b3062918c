"""K-fold and leave-one-group-out validation: a refit for each fold, which scores the rows in it."""

import math
from functools import partial

import numpy as np

from psomh.results.checks.criterion_result import Criterion, doubt, log_mean_density, total_error
from psomh.results.checks.folds import Folds
from psomh.results.checks.held_out import refit_and_score
from psomh.results.checks.held_out_groups import group_densities
from psomh.results.draw_matrix import ModelAtDraws
from psomh.results.fit_record import FitRecord
from psomh.runtime.seeds import Seeds
from psomh.runtime.validate import listing

_ROUGH_ROWS = "The other folds make these rows very surprising, so elpd is probably too low."
_ROUGH_GROUPS = (
    "Their groups are very surprising or have many effects, so elpd is probably too low. Use more "
    "draws or folds, or score each row by itself: give 'kfold' the groups as folds=."
)
_UNDETERMINED = (
    "Nothing in the other folds determines a coefficient that they need, as when a fixed factor's "
    "level is held out whole. Make that factor a group effect, or choose other folds."
)


def cross_validate(
    record: FitRecord, model: ModelAtDraws, name: str, folds: Folds, seeds: Seeds
) -> Criterion:
    """Groups that are held out as such are scored jointly, and other rows one by one."""
    if not np.allclose(model.weights, folds.weights):
        raise ValueError("fits must be of the same data, but only some of them have weights")
    pointwise, failures, groups = np.zeros(len(folds.weights)), {}, folds.groups
    rough, undetermined = np.zeros((2, len(pointwise)), bool)
    for fold, held in enumerate(folds.held()):
        if not held.any():
            continue
        own = seeds.child("fold", fold)
        jointly = None
        if groups is not None:
            jointly = partial(group_densities, groups=groups, whole=model, seeds=own)
        refit = refit_and_score(record, held, own, jointly)
        pointwise[held > 0] += held[held > 0] * refit.densities.logs
        rough[held > 0] |= refit.rough
        undetermined |= model.definition.left_to_prior(held)
        if refit.failure:
            failures[str(fold)] = refit.failure
    sentences = [
        doubt(undetermined, f"{name.upper()} scores the prior, not the fit,", _UNDETERMINED),
        doubt(
            rough & ~undetermined, f"{name.upper()} is rough: only a few draws carry the density",
            _ROUGH_ROWS if groups is None else _ROUGH_GROUPS,
        ),
    ]  # fmt: skip
    if failures:
        sentences[:0] = [
            f"{name.upper()} is unreliable: the refit failed its checks in {len(failures)} of "
            f"{folds.count} folds ({listing([*failures], 5)}). {next(iter(failures.values()))}"
        ]
    p = math.nan
    if groups is None and not (undetermined.any() or _follow_a_grouping(folds, model)):
        parts = model.map_rows(model.log_likelihood, lambda block, _: log_mean_density(block))
        p = float(model.weights @ np.concatenate(parts) - pointwise.sum())
    return Criterion(
        name, pointwise, p, total_error(pointwise, model.weights, groups),
        warning=" ".join(filter(None, sentences)), folds=folds.of_rows, joint=groups is not None,
    )  # fmt: skip


def _follow_a_grouping(folds: Folds, model: ModelAtDraws) -> bool:
    """Whether every row is predicted as of a new group, and so unlike in the fit itself.

    An effect for each row does not count, since any validation holds those out.
    """
    rows = folds.of_rows >= 0
    for levels in model.definition.groupings().values():
        pairs = np.unique([levels[rows], folds.of_rows[rows]], axis=1).shape[1]
        if not folds.shared and pairs == len(np.unique(levels[rows])) < rows.sum():
            return True
    return False
