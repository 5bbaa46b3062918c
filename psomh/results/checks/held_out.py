"""The predictive density of rows that a fit has not seen, and refits that leave rows out."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Ints
from psomh.models.definition import wrapped
from psomh.numerics.importance_weights import log_sum_exp
from psomh.results.checks.criterion_result import LEAST_DRAWS
from psomh.results.draw_matrix import ModelAtDraws
from psomh.results.fit_record import FitRecord
from psomh.runtime.errors import PsomhWarning, muted
from psomh.runtime.notices import notices_to
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from psomh.latent.row_integrals import RowsOnLine

_ROUGH_SHARE, _POOR_SHARE = 0.2, 0.05
"""If fewer of the draws than the first carry a row's density, its own effects are integrated out,
and below the second all are. At 4,000 draws, these give errors of 0.03 and 0.07 in its log."""
_LEAST_EFFECTIVE = 10
"""With fewer effective draws, a log density is off by 0.3 or more, and tends to be too low."""
REFIT_DRAWS = 1000
"""For each chain of a refit: the default of `sample`, at which its checks are calibrated."""


class Densities(NamedTuple):
    """The log predictive density of one observation in each row, and its effective draws."""

    logs: Floats
    effective: Floats

    @classmethod
    def of(cls, log_likelihood: Floats) -> "Densities":
        """From a matrix shaped (row, draw)."""
        total = log_sum_exp(log_likelihood)
        with np.errstate(invalid="ignore"):
            effective = np.nan_to_num(np.exp(2 * total - log_sum_exp(2 * log_likelihood)))
        return cls(total - math.log(log_likelihood.shape[1]), effective)

    def rough(self, draws: int) -> NDArray[np.bool_]:
        """The rows whose density rests on too few of the draws."""
        return self.effective < min(_LEAST_EFFECTIVE, _ROUGH_SHARE * draws)


def held_out_densities(
    model: ModelAtDraws, fitted: Floats, rows: Ints, seeds: Seeds, integrate: bool = True
) -> Densities:
    """Of a further observation in each of `rows`. The draws were made with the weights `fitted`."""
    weighted = model.definition.weights() is not None
    scored = ModelAtDraws(model.definition, model.draws, model.threads, int(rows[0]))
    if weighted:
        scored = scored.of_observations(rows - rows[0])

    def log_likelihood(block: slice) -> Floats:
        rng = seeds.child("unseen", block.start).generator()
        return scored.definition.held_out_log_likelihood(scored.draws, block, rng)

    parts = scored.map_rows(log_likelihood, lambda block, _: np.array(Densities.of(block)))
    table = np.concatenate(parts, axis=1)[:, slice(None) if weighted else rows - rows[0]]
    found = Densities(*table)
    if integrate and model.draws.count >= LEAST_DRAWS:
        _integrate(found, model, fitted, rows)
    return found


def _integrate(found: Densities, model: ModelAtDraws, fitted: Floats, rows: Ints) -> None:
    """Improve the densities that few draws carry, by integrating the rows' own effects out."""
    enough = _ROUGH_SHARE * model.draws.count
    if (found.effective >= enough).all() or not (integrals := model.row_integrals(fitted)):
        return

    def follow(lines: Callable[[int], Iterable["RowsOnLine"]], place: int) -> None:
        weight = fitted[row := rows[place]]
        for line in lines(row):
            logs = line.log_integral(weight + 1) - line.log_integral(weight)
            if not np.isnan(logs).any():
                (found.logs[place],), (found.effective[place],) = Densities.of(logs[None])
            if found.effective[place] >= enough:
                break

    model.each_row(partial(follow, integrals.local), np.flatnonzero(found.effective < enough))
    left = np.flatnonzero(found.effective < _POOR_SHARE * model.draws.count)
    if integrals.affords_whole(len(left)):
        model.each_row(partial(follow, integrals.whole), left)


class Refit(NamedTuple):
    densities: Densities
    rough: NDArray[np.bool_]
    failure: str
    """The first of the refit's problems, or nothing if it is ok."""


def refit_and_score(
    record: FitRecord, held: Floats, seeds: Seeds,
    score: Callable[[ModelAtDraws, Floats], Densities] | None = None,
) -> Refit:  # fmt: skip
    """Fit the model with each row's weight lowered by `held`, and score the rows that lost any.

    Each is scored by itself, unless there is a `score` that takes the refit and `held`.
    """
    from psomh.results.refitting import sampled_like

    definition, draws = record.definition, max(record.length, REFIT_DRAWS)
    rest, seed = wrapped(type(record.model), definition.without(held)), seeds.child("sample")
    with muted(PsomhWarning), notices_to(None):
        fit = sampled_like(record, rest, draws=draws, keep=None, seed=seed.generator())
    # `Fit` lies above this file, so it is reached by name, as `sample` is.
    refit: FitRecord = import_module("psomh.results.fit").record_of(fit)
    if "interrupted" in refit.problem_kinds:
        raise KeyboardInterrupt
    model = ModelAtDraws(definition, refit.pooled_draws(), record.threads)
    if score:
        densities = score(model, held)
    else:
        rows, fitted = np.flatnonzero(held), model.weights - held
        densities = held_out_densities(model, fitted, rows, seeds, not record.selects)
    failure = "" if refit.ok else refit.problems[0].message
    return Refit(densities, densities.rough(model.draws.count), failure)
